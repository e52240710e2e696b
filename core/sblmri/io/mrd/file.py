"""MRD (ISMRMRD) files, as HDF5, as a stream on a disk, or of version 2. Importing this needs the `mrd` extra."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import MAX_SERIES, FileError, check_size, parsing
from sblmri.data.series import ReadOptions, Series
from sblmri.io import recorded
from sblmri.io.hdf5.files import SIGNATURE, open_hdf5
from sblmri.io.mrd.containers import is_stream, mrd_groups, open_container
from sblmri.io.mrd.header import names_pulseq, parse_header, parse_identity
from sblmri.io.mrd.image_file import image_series, list_images
from sblmri.io.mrd.version2 import KIND as VERSION_2
from sblmri.io.mrd.version2 import is_version_2, open_version_2
from sblmri.io.pulseq.placeholder import check_ascending, given_sequence
from sblmri.io.pulseq.sequence import follow_sequence
from sblmri.raw.header_checks import is_unencoded, no_image, number_echoes
from sblmri.raw.index import ReadoutIndex
from sblmri.raw.readout import Role

OPTIONS = ("variable", *recorded.OPTIONS)
NO_GROUPS = "A variable was named, but an MRD stream has no groups to choose from."


def is_mrd(path: Path) -> bool:
    """By content, whatever the file's name."""
    with path.open("rb") as file:
        if file.read(len(SIGNATURE)) != SIGNATURE:
            return is_stream(path) or is_version_2(path)
    with open_hdf5(path) as file, parsing(path, "HDF5"):
        return bool(mrd_groups(file))


def read_mrd(path: Path, options: ReadOptions) -> list[Series]:
    """The raw data's slices, contrasts and sets; or the images, if the file has no raw data."""
    if is_version_2(path):
        options.refuse(f"an {VERSION_2} file", "variable")
        with open_version_2(path) as stream:
            index = ReadoutIndex.of_heads(path, stream.heads(), partial(open_version_2, path))
        index.description = VERSION_2
        if not len(index):
            raise FileError(f"{path.name}: an {VERSION_2} file without acquisitions; only its raw data can be read")
        return _raw_series(index, stream.header_text, options, stream.counts_nanoseconds)
    opener = partial(open_container, path, options.variable)
    with opener() as container:
        index = ReadoutIndex.of_heads(path, container.heads(), opener)
        images = {} if len(index.rows(Role.IMAGE)) else list_images(container)
        series: list[Series] = list(islice(image_series(opener, container, images), MAX_SERIES + 1))
    if series:
        check_size(path, "or more series of images", len(series), MAX_SERIES)
        options.refuse("an MRD file of images", *recorded.OPTIONS)
        with suppress(InvalidInputError):  # Images need no header.
            identity = parse_identity(container.header_text or "")
            series = [replace(each, identity=identity) for each in series]
        return series
    index.description = container.description
    index.warnings += [NO_GROUPS] * bool(options.variable and is_stream(path))
    return _raw_series(index, container.header_text, options)


def _raw_series(
    index: ReadoutIndex, header: str | None, options: ReadOptions, states_ticks: bool = False
) -> list[Series]:
    recorded.check_image_lines(index)
    if header is None:
        raise InvalidInputError("header", "the XML header that describes the acquisitions", "none")
    try:
        protocol = parse_header(header)
    except InvalidInputError as error:
        if "matrixSize" in error.field and is_unencoded(index):
            raise no_image(index) from None
        raise
    if not protocol.siemens:
        rows = np.concatenate([index.rows(Role.IMAGE), index.rows(Role.CALIBRATION)])
        index.table["role"][rows[index.table["surface_coil"][rows]]] = Role.OTHER
        recorded.check_image_lines(index)
    if sequence := given_sequence(options):
        protocol = follow_sequence(sequence, index, options, protocol.siemens)
    else:
        number_echoes(index, len(protocol.echo_times_ms))
        is_pulseq = names_pulseq(header) or index.path.with_suffix(".seq").is_file()
        if is_pulseq and options.trajectory is None and not index.table["has_trajectory"].any():
            check_ascending(index)
    return recorded.recorded_series(
        index, replace(protocol, states_ticks=states_ticks), parse_identity(header), options
    )
