"""Pulseq scans without their sequence. The protocol is a placeholder, and the counters may never have been set."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import ReadOptions
from sblmri.raw import radial
from sblmri.raw.echo import are_spokes, energies, loop_length
from sblmri.raw.header_checks import first_frame, is_unencoded, no_image, sequence_advice, sequences_beside
from sblmri.raw.index import FRAME_COUNTERS, ReadoutIndex, occurrences
from sblmri.raw.protocol import EncodingSpace, Limit, ScanProtocol, Space
from sblmri.raw.readout import Role

MOST_LINES_CHECKED = 4096
IN_ORDER = "The readouts are not numbered, and no .seq file was found. They were taken as lines in ascending order."
UNPLACED = "its position and orientation are not used, since a Pulseq interpreter may turn the sequence's axes"


def given_sequence(options: ReadOptions) -> Path | None:
    return Path(options.trajectory) if options.trajectory and options.trajectory.lower().endswith(".seq") else None


def find_sequence(path: Path, options: ReadOptions, is_pulseq: bool) -> Path | None:
    """The one given, or the `.seq` file of the same name, or for a Pulseq scan the only one beside it."""
    if options.trajectory is not None:
        return given_sequence(options)
    if (namesake := path.with_suffix(".seq")).is_file():
        return namesake
    beside = [file for file in path.parent.glob("*.seq") if file.is_file() and not file.name.startswith(".")]
    others = [file for file in path.parent.glob("*.dat") if file != path and not file.name.startswith(".")]
    return beside[0] if is_pulseq and len(beside) == 1 and not others else None


def unplace(index: ReadoutIndex) -> None:
    index.placed = False
    index.notes.append(UNPLACED)


def without_sequence(protocol: ScanProtocol, index: ReadoutIndex, options: ReadOptions) -> ScanProtocol:
    """The readouts are believed over the protocol, and must show an echo where a Cartesian scan has it."""
    (encoding,), rows, table = protocol.encodings, index.rows(Role.IMAGE), index.table
    samples, (stated_lines, stated_samples) = table["samples"].item(rows[0]), encoding.encoded.matrix
    unplace(index)
    if options.trajectory not in (None, radial.CARTESIAN):
        if samples != stated_samples or options.oversampling:
            side = max(1, round(samples / (options.oversampling or 1)))
            encoding = EncodingSpace(Space((side, side)), Space((side, side)))
        return ScanProtocol((EncodingSpace(encoding.encoded, encoding.recon, "radial"),), True)
    if unnumbered := is_unencoded(index):
        table["line"][rows] = occurrences(table.groups(rows, *FRAME_COUNTERS))
    count, profile = int(table["line"][rows].max()) + 1, _line_energies(index, rows)
    centre, peak = stated_lines // 2 if 0 <= stated_lines - count <= 2 else count // 2, int(profile.argmax())
    is_off_centre = abs(peak - centre) > max(2, count / 16)
    if options.trajectory is None:
        if unnumbered and (is_off_centre or (np.bincount(table["line"][rows]) * stated_lines != len(rows)).any()):
            _refuse_spokes(index, rows, encoding)
            raise no_image(index)
        _check_one_echo(index, rows, encoding, profile)
        check_ascending(index)
    centre = peak if is_off_centre else centre
    height = max(2 * centre, 2 * (count - centre) - 1)
    if samples != stated_samples or abs(height - stated_lines) > 2:
        table["centre_sample"][:] = 0
        encoding = EncodingSpace(Space((height, samples)), Space((height, samples)))
    index.warnings += [IN_ORDER] * unnumbered
    return ScanProtocol((replace(encoding, lines=Limit(0, count - 1, centre)),), True)


def check_ascending(index: ReadoutIndex) -> None:
    """A line counter that only counts the readouts would lay echoes, slices and averages side by side."""
    rows = first_frame(index, index.rows(Role.IMAGE))[:MOST_LINES_CHECKED]
    if (np.diff(index.table["line"][rows]) == 1).all() and (length := loop_length(index.read(rows))):
        reason = f"its readouts come in groups of {length}, as echoes, slices or averages do, not as ascending lines"
        raise _needs_sequence(index, reason)


def _line_energies(index: ReadoutIndex, rows: np.ndarray) -> np.ndarray:
    checked = np.sort(np.random.default_rng(0).permutation(rows)[:MOST_LINES_CHECKED])
    energy = np.concatenate([energies(index.read(part)) for part in np.array_split(checked, 1 + len(checked) // 256)])
    return np.bincount(index.table["line"][checked], np.nan_to_num(energy))


def _check_one_echo(index: ReadoutIndex, rows: np.ndarray, encoding: EncodingSpace, profile: np.ndarray) -> None:
    """Most of the energy must lie about one line. Spokes have none, and centre-out lines have it at one end."""
    count, peak = len(profile), int(profile.argmax())
    distance = abs(np.arange(count) - peak)
    near, far = distance <= max(2, count / 16), distance > max(4, count / 8)
    if profile[near].sum() < profile[~near].sum() or not count // 5 <= peak <= count - count // 5:
        _refuse_spokes(index, rows, encoding)
        raise _needs_sequence(index, "its readouts are not Cartesian lines that ascend through an echo")
    if profile[far].max(initial=0) > profile[peak] / 4:
        raise _needs_sequence(index, "its lines pass the centre of k-space more than once, as several images do")


def _refuse_spokes(index: ReadoutIndex, rows: np.ndarray, encoding: EncodingSpace) -> None:
    readouts = index.read(first_frame(index, rows)[:256])
    if are_spokes(readouts, replace(encoding, lines=None, encoded=Space((1, 1)))):
        reason = "every readout passes through the centre of k-space, as spokes and spiral arms do"
        raise _needs_sequence(index, reason, *radial.OFFERED_ORDERINGS)


def _needs_sequence(index: ReadoutIndex, reason: str, *offers: tuple[str, str]) -> AmbiguousFileError:
    found = f"{index.path.name}: {reason} ({sequence_advice(index)})"
    return AmbiguousFileError(found, "trajectory", [*sequences_beside(index), *(offers or [radial.OFFERED_CARTESIAN])])
