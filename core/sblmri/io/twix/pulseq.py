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
    index.placed, samples, (stated_lines, stated_samples) = (
        False,
        table["samples"].item(rows[0]),
        encoding.encoded.matrix,
    )
    if options.trajectory is not None:
        if samples != stated_samples or options.oversampling:
            side = max(1, round(samples / (options.oversampling or 1)))
            encoding = EncodingSpace(Space((side, side)), Space((side, side)))
        return ScanProtocol((EncodingSpace(encoding.encoded, encoding.recon, "radial"),), True), ()
    if unnumbered := not table["line"][rows].any():
        _number_in_order(index, rows, stated_lines)
    count, peak = int(table["line"][rows].max()) + 1, _echo_line(index, file, rows)
    centre = stated_lines // 2 if 0 <= stated_lines - count <= 2 else count // 2
    if abs(peak - centre) > max(2, count / 16):
        if unnumbered:
            raise _needs_sequence(index, "its readouts are not numbered")
        centre = peak
    height = max(2 * centre, 2 * (count - centre) - 1)
    if samples != stated_samples or abs(height - stated_lines) > 2:
        table["centre_sample"][:] = 0
        encoding = EncodingSpace(Space((height, samples)), Space((height, samples)))
    return ScanProtocol((replace(encoding, lines=Limit(0, count - 1, centre)),), True), (IN_ORDER,) * unnumbered


def _number_in_order(index: TwixIndex, rows: np.ndarray, lines: int) -> None:
    """Only if each frame has as many readouts as the protocol has lines."""
    counters = np.column_stack(
        [index.table[name][rows] for name in ("slice", "contrast", "set", "repetition", "phase")]
    )
    frames = np.unique(counters, axis=0, return_inverse=True)[1].ravel()
    if (np.bincount(frames) != lines).any():
        raise _needs_sequence(index, "its readouts are not numbered")
    index.table["line"][rows[np.argsort(frames, kind="stable")]] = np.arange(len(rows)) % lines


def _echo_line(index: TwixIndex, file: BinaryIO, rows: np.ndarray) -> int:
    """The line about which most of the energy lies. Spokes have none, and centre-out lines have it at one end."""
    checked = np.sort(np.random.default_rng(0).permutation(rows)[:MOST_LINES_CHECKED])
    energy = [energies([index.readout(file, row)])[0] for row in checked.tolist()]
    profile = np.bincount(index.table["line"][checked], energy)
    count, peak = len(profile), int(profile.argmax())
    near = abs(np.arange(count) - peak) <= max(2, count / 16)
    if profile[near].sum() < profile[~near].sum() or not count // 5 <= peak <= count - count // 5:
        raise _needs_sequence(index, "its counters do not describe Cartesian lines about an echo")
    return peak


def _needs_sequence(index: TwixIndex, reason: str) -> FileError:
    path = index.measurement.path
    return FileError(f"{path.name}: {reason}; for a Pulseq scan, put its sequence beside it as {path.stem}.seq")
