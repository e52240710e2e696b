"""What a Pulseq sequence says of its readouts: labels, and where its gradients put each one in k-space."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import FileError, parsing
from sblmri.io.recorded import plain_text
from sblmri.io.twix.paths import encode_paths
from sblmri.io.twix.source import TwixIndex
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Role

LABELS = {"SLC": "slice", "ECO": "contrast", "SET": "set", "REP": "repetition", "PHS": "phase", "AVG": "average"}
REPEATS_AVERAGED = "The sequence measures some lines more often than others, and labels no frames. They were averaged."


def follow_sequence(
    path: Path, index: TwixIndex, fov_mm: tuple[float, float] | None
) -> tuple[ScanProtocol, tuple[str, ...]]:
    """Renumber the index's readouts as the sequence has them, and return its protocol and any warning.

    How the sequence's axes lie in the patient depends on the scanner's interpreter, so the slices stay unplaced.
    """
    pypulseq = import_extra("pypulseq", "vendors")
    with plain_text(path) as copy, parsing(path, "Pulseq"):
        sequence = pypulseq.Sequence()
        sequence.read(str(copy), detect_rf_use=True)
        blocks = (sequence.get_block(number) for number, events in sequence.block_events.items() if events[5])
        lengths = np.array([block.adc.num_samples for block in blocks], int)
        rows, runs = _matching_rows(path, index, lengths)
        positions, _, _, _, times = sequence.calculate_kspace()
        excited, tuning = sequence.rf_times()[:2]
        labels = {
            name: np.resize(values, len(rows)) for name, values in sequence.evaluate_labels(evolution="adc").items()
        }
        fov = 1000 * np.resize(np.array(sequence.definitions.get("FOV", 0), float), 3)
        echoes, repetition = (
            1000 * np.ravel(sequence.definitions.get(name, ())).astype(float) for name in ("TE", "TR")
        )
        starts = np.cumsum(lengths) - lengths
        shots = np.tile(np.searchsorted(excited, times[starts]) - 1, runs)
    table, run = index.table, np.arange(len(rows)) // len(lengths)
    index.placed = False
    _label(table, rows, labels)
    table["role"][rows[(shots < 0) & (table["role"][rows] == Role.IMAGE)]] = Role.NOISE
    if not (image := table["role"][rows] == Role.IMAGE).any():
        raise FileError(f"{path.name}: the sequence has no image lines")
    if fov_mm:
        fov[:2] = fov_mm[::-1]
    encoding = encode_paths(path, index, rows, np.split(positions.T, starts[1:]) * runs, fov)
    if "SLC" not in labels:
        table["slice"][rows] = np.unique(np.round(tuning[0]), return_inverse=True)[1][shots]
        table["slice"][rows] = np.unique(table["slice"][rows[image]]).searchsorted(table["slice"][rows])
    evenly = "ECO" in labels or _count_repeats(table, rows[image], "contrast", (shots + len(excited) * run)[image])
    if labels.keys() & {"REP", "PHS", "AVG"}:
        table["repetition"][rows] += run * (table["repetition"][rows].max() + 1)
    else:
        evenly &= _count_repeats(table, rows[image], "repetition", table["contrast"][rows[image]])
    if encoding.trajectory == "cartesian" and _alternates(table, rows[image]):
        encoding = replace(encoding, trajectory="epi")
    protocol = ScanProtocol((encoding,), True, tuple(echoes.tolist()), next(iter(repetition.tolist()), None))
    return protocol, (REPEATS_AVERAGED,) * (not evenly)


def _matching_rows(path: Path, index: TwixIndex, lengths: np.ndarray) -> tuple[np.ndarray, int]:
    """The rows that the sequence played, and how many times it ran. The scanner may add a noise scan of its own."""
    table = index.table
    for rows in (np.arange(len(index.mdh)), np.flatnonzero(table["role"] != Role.NOISE)):
        runs = len(rows) // max(1, len(lengths))
        if runs and np.array_equal(table["samples"][rows], np.tile(lengths, runs)):
            return rows, runs
    raise FileError(
        f"{path.name}: not the sequence of {index.measurement.path.name}: it has {len(lengths)} readouts with "
        f"{lengths.sum()} samples in all, and the scan {len(index.mdh)} with {table['samples'].sum()}"
    )


def _label(table: dict[str, np.ndarray], rows: np.ndarray, labels: dict[str, np.ndarray]) -> None:
    unset = np.zeros(len(rows), int)
    for label, counter in LABELS.items():
        values = labels.get(label, unset).astype(int)
        table[counter][rows] = values - min(0, values.min())
    reference, also_image, navigator, noise = (labels.get(name, unset) != 0 for name in ("REF", "IMA", "NAV", "NOISE"))
    for role, chosen in ((Role.CALIBRATION, reference & ~also_image), (Role.PHASE_CORRECTION, navigator)):
        table["role"][rows[chosen]] = role
    table["role"][rows[noise]] = Role.NOISE


def _alternates(table: dict[str, np.ndarray], rows: np.ndarray) -> bool:
    """Whether the lines of one echo run both ways, as those of EPI do."""
    return np.unique(table["reversed"][rows[table["contrast"][rows] == table["contrast"][rows[0]]]]).size == 2


def _count_repeats(table: dict[str, np.ndarray], rows: np.ndarray, counter: str, within: np.ndarray) -> bool:
    """Set `counter` to how often each line came before, if all come equally often. Returns whether they do."""
    seen: Counter[Any] = Counter()
    earlier = []
    for key in zip(
        *(table[name][rows].tolist() for name in ("slice", "set", "line", "partition")), within.tolist(), strict=True
    ):
        earlier.append(seen[key])
        seen[key] += 1
    if evenly := len(set(seen.values())) == 1:
        table[counter][rows] = earlier
    return evenly
