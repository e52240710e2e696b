"""What the readers of raw data share: from a file's index of readouts to its series."""

import codecs
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import MAX_SERIES, FileError, check_size
from sblmri.data.identity import Identity
from sblmri.data.series import ReadOptions, Series, flag_of
from sblmri.io.arrays.given_maps import with_maps
from sblmri.io.arrays.noncartesian import open_trajectory
from sblmri.io.pulseq.placeholder import given_sequence
from sblmri.io.shared_phase import with_shared_phase
from sblmri.raw import radial
from sblmri.raw.contents import list_contents
from sblmri.raw.header_checks import checked_protocol
from sblmri.raw.index import ReadoutIndex
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Role
from sblmri.raw.recording import RecordedScan, Recording

MAX_READOUTS = 2**25
MAX_TEXT_BYTES = 2**28
SPOKE_OPTIONS = ("spokes_per_frame", "oversampling", "gradient_delay")
OPTIONS = ("maps", "estimate_maps", "trajectory", "trajectory_units", *SPOKE_OPTIONS)


@contextmanager
def plain_text(path: Path) -> Iterator[Path]:
    """A passing copy of a text file in ASCII, for libraries that stumble over a byte-order mark or an umlaut."""
    check_size(path, "bytes", path.stat().st_size, MAX_TEXT_BYTES)
    data = path.read_bytes()
    text = data.decode(
        "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig", "replace"
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (copy := Path(folder, path.name)).write_bytes(text.encode("ascii", "replace"))
        yield copy


def check_image_lines(index: ReadoutIndex) -> None:
    if not len(index.rows(Role.IMAGE)):
        raise FileError(f"{index.path.name}: has no image lines ({len(index)} noise or other readouts)")


def recorded_series(
    index: ReadoutIndex, protocol: ScanProtocol, identity: Identity, options: ReadOptions
) -> list[Series]:
    """A Pulseq sequence that `options` names has been followed already."""
    path, follows_sequence = index.path, given_sequence(options) is not None
    protocol = checked_protocol(index, protocol, None if follows_sequence else options.trajectory)
    if follows_sequence or options.trajectory == radial.CARTESIAN:
        options = replace(options, trajectory=None)
    readouts = index.corrected()
    contents = list_contents(readouts.heads(), options.spokes_per_frame, protocol)
    recording = Recording(index.description, protocol, contents, readouts.opened, tuple(index.warnings))
    scan = RecordedScan(recording, options, _paths(options))
    found: list[Series] = []
    check_size(path, "slices, contrasts and sets", len(scan.times), MAX_SERIES)
    with recording.opener() as source:
        for key in scan.times:
            try:
                planes = scan.series(key, source)
            except InvalidInputError as error:
                if error.field not in SPOKE_OPTIONS:
                    raise
                raise InvalidInputError(flag_of(error.field), error.expected, error.received) from None
            if options.maps and len(planes) > 1 and not planes[0].plane_of:
                raise InvalidInputError("--maps", "slices, or one volume", "several slabs")
            found += [
                replace(plane, identity=identity, understood="; ".join([plane.understood, *index.notes]))
                for plane in planes
            ]
            check_size(path, "or more slices, contrasts and sets", len(found), MAX_SERIES)
    return with_maps(found, options) if options.maps else with_shared_phase(found)


def _paths(options: ReadOptions) -> np.ndarray | None:
    """(spoke, sample, 2) with kx first, from the file that `options` names, if any."""
    if options.trajectory is None or radial.is_named(options.trajectory):
        return None
    array = open_trajectory(options)
    values = np.squeeze(array.whole().T if array.column_major else array.whole())
    if values.ndim == 2 and np.iscomplexobj(values):
        return np.stack([values.real, values.imag], axis=-1)
    if values.ndim == 3 and values.shape[2] in (2, 3):
        return np.concatenate([values.real[..., 1::-1], values.real[..., 2:]], axis=-1)
    expected = "(spoke, sample, 2) as (ky, kx), or (spoke, sample) as kx + i·ky"
    raise FileError(f"{array.path.name}: expected a trajectory of {expected}, got {array}")
