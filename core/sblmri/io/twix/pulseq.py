"""Pulseq scans, whose protocol is a placeholder and whose counters may never have been set."""

from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sblmri.data.file_errors import FileError
from sblmri.data.series import ReadOptions
from sblmri.io.twix.source import TwixIndex
from sblmri.raw.echo import energies
from sblmri.raw.protocol import EncodingSpace, Limit, ScanProtocol, Space
from sblmri.raw.readout import Role

MOST_LINES_CHECKED = 4096
IN_ORDER = "The readouts are not numbered, and no .seq file was found. They were taken as lines in ascending order."


def find_sequence(path: Path, options: ReadOptions, is_pulseq: bool) -> Path | None:
    """The one given, or the `.seq` file of the same name, or for a Pulseq scan the only one beside it."""
    if options.trajectory is not None:
        return Path(options.trajectory) if options.trajectory.lower().endswith(".seq") else None
    if (namesake := path.with_suffix(".seq")).is_file():
        return namesake
    beside = [file for file in path.parent.glob("*.seq") if file.is_file() and not file.name.startswith(".")]
    others = [file for file in path.parent.glob("*.dat") if file != path and not file.name.startswith(".")]
    return beside[0] if is_pulseq and len(beside) == 1 and not others else None


def without_sequence(
    protocol: ScanProtocol, index: TwixIndex, file: BinaryIO, options: ReadOptions
) -> tuple[ScanProtocol, tuple[str, ...]]:
    """The readouts are believed over the protocol, and must show an echo where a Cartesian scan has it."""
    (encoding,), rows, table = protocol.encodings, index.rows(Role.IMAGE), index.table
    index.placed, samples = False, int(table["samples"][rows[0]])
    if options.trajectory is not None:
        side = round(samples / (options.oversampling or 1))
        recon = (
            encoding.recon if samples == encoding.encoded.matrix[1] and not options.oversampling else Space((side,) * 2)
        )
        encoded = encoding.encoded if recon is encoding.recon else recon
        return ScanProtocol((EncodingSpace(encoded, recon, "radial"),), True), ()
    unnumbered = not table["line"][rows].any()
    if unnumbered:
        counters = np.column_stack([table[name][rows] for name in ("slice", "contrast", "set", "repetition", "phase")])
        frames = np.unique(counters, axis=0, return_inverse=True)[1].ravel()
        if (np.bincount(frames) != encoding.encoded.matrix[0]).any():
            raise _needs_sequence(index, "its readouts are not numbered")
        table["line"][rows[np.argsort(frames, kind="stable")]] = np.arange(len(rows)) % encoding.encoded.matrix[0]
    checked = rows[:: -(-len(rows) // MOST_LINES_CHECKED)]
    energy = [energies([index.readout(file, row)])[0] for row in checked.tolist()]
    count = int(table["line"][rows].max()) + 1
    profile = np.bincount(table["line"][checked], energy, count)
    peak = int(profile.argmax())
    near = abs(np.arange(count) - peak) <= max(2, count / 16)
    if profile[near].sum() < profile[~near].sum() or not count // 5 <= peak <= count - count // 5:
        raise _needs_sequence(index, "its counters do not describe Cartesian lines about an echo")
    if abs(peak - count // 2) > max(2, count / 16):
        if unnumbered:
            raise _needs_sequence(index, "its readouts are not numbered")
        centre = peak
    else:
        centre = (count + 1) // 2 if count % 2 == 0 or count + 1 == encoding.encoded.matrix[0] else count // 2
    height, lines = max(2 * centre, 2 * (count - centre) - 1), Limit(0, count - 1, centre)
    if samples != encoding.encoded.matrix[1] or abs(height - encoding.encoded.matrix[0]) > 2:
        table["centre_sample"][:] = 0
        encoding = EncodingSpace(Space((height, samples)), Space((height, samples)))
    return ScanProtocol((replace(encoding, lines=lines),), True), (IN_ORDER,) * unnumbered


def _needs_sequence(index: TwixIndex, reason: str) -> FileError:
    path = index.measurement.path
    return FileError(f"{path.name}: {reason}; for a Pulseq scan, put its sequence beside it as {path.stem}.seq")
