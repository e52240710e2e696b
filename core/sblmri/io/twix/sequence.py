"""What a Pulseq sequence says of its readouts: labels, and where its gradients put each one in k-space."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import FileError, damaged, parsing
from sblmri.data.series import ReadOptions
from sblmri.io.recorded import plain_text
from sblmri.io.twix.paths import encode_paths
from sblmri.io.twix.source import TwixIndex
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Role

LABELS = {"SLC": "slice", "ECO": "contrast", "SET": "set", "REP": "repetition", "PHS": "phase", "AVG": "average"}
WIDEST_METRES = 5
"""A larger field of view is in millimetres, as early sequences defined it."""
REPEATS_AVERAGED = "The sequence measures some lines more often than others, and labels no frames. They were averaged."


def follow_sequence(path: Path, index: TwixIndex, options: ReadOptions) -> tuple[ScanProtocol, int, tuple[str, ...]]:
    """Renumber the index's readouts as the sequence has them. Returns its protocol, readouts per ADC, and any warning.

    How the sequence's axes lie in the patient depends on the scanner's interpreter, so the slices stay unplaced.
    """
    sequence = _read(path)
    with parsing(path, "Pulseq"):
        blocks = (sequence.get_block(number) for number, events in sequence.block_events.items() if events[5])
        lengths = np.array([block.adc.num_samples for block in blocks], int)
        rows, runs, starts = _matching_rows(path, index, lengths)
        events = np.tile(np.cumsum(lengths).searchsorted(starts, "right"), runs)
        positions, _, _, _, times = sequence.calculate_kspace()
        excited, tuning = sequence.rf_times()[:2]
        labels = sequence.evaluate_labels(evolution="adc")
        labels = {name: np.resize(values, len(lengths))[events] for name, values in labels.items()}
        fov = np.resize(np.array(sequence.definitions.get("FOV", 0), float), 3)
        fov *= 1000 if fov.max() < WIDEST_METRES else 1
        echoes, repetition = (
            1000 * np.ravel(sequence.definitions.get(name, ())).astype(float) for name in ("TE", "TR")
        )
        shots = np.tile(np.searchsorted(excited, times[starts]) - 1, runs)
    table, run = index.table, np.arange(len(rows)) // len(starts)
    index.placed = False
    _label(table, rows, labels)
    table["role"][rows[(shots < 0) & (table["role"][rows] == Role.IMAGE)]] = Role.NOISE
    if not (image := table["role"][rows] == Role.IMAGE).any():
        raise FileError(f"{path.name}: the sequence has no image lines")
    if options.fov_mm:
        fov[:2] = options.fov_mm[::-1]
    encoding = encode_paths(path, index, rows, np.split(positions.T, starts[1:]) * runs, fov)
    pieces = int(np.bincount(events[image]).max()) // runs
    if pieces > 1 and encoding.trajectory != "non-Cartesian":
        raise FileError(f"{path.name}: the scanner split each Cartesian line into {pieces}, which is not supported")
    if "SLC" not in labels:
        table["slice"][rows] = np.unique(np.round(tuning[0]), return_inverse=True)[1][shots]
        table["slice"][rows] = np.unique(table["slice"][rows[image]]).searchsorted(table["slice"][rows])
    evenly = "ECO" in labels or _count_repeats(table, rows[image], "contrast", (shots + len(excited) * run)[image])
    if labels.keys() & {"REP", "PHS", "AVG"}:
        table["repetition"][rows] += run * (table["repetition"][rows].max() + 1)
    elif not options.spokes_per_frame:
        evenly &= _count_repeats(table, rows[image], "repetition", table["contrast"][rows[image]])
    if encoding.trajectory == "cartesian" and _alternates(table, rows[image]):
        encoding = replace(encoding, trajectory="epi")
    protocol = ScanProtocol((encoding,), True, tuple(echoes.tolist()), next(iter(repetition.tolist()), None))
    return protocol, pieces, (REPEATS_AVERAGED,) * (not evenly)


def _read(path: Path) -> Any:
    pypulseq = import_extra("pypulseq", "vendors")
    with plain_text(path) as copy, suppress(FileError), parsing(path, "Pulseq"):
        sequence = pypulseq.Sequence()
        sequence.read(str(copy), detect_rf_use=True)
        return sequence
    raise damaged(path, "Pulseq", f"or it has features that pypulseq {pypulseq.__version__} lacks, such as rotations")


def _matching_rows(path: Path, index: TwixIndex, lengths: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """The rows that the sequence played, how many times it ran, and the sample at which each row of a run starts.

    The scanner may add a noise scan of its own, and it splits a long ADC, such as a spiral's, into several readouts.
    """
    table = index.table
    for rows in (np.arange(len(index.mdh)), np.flatnonzero(table["role"] != Role.NOISE)):
        samples = table["samples"][rows].astype(int)
        runs, rest = divmod(int(samples.sum()), max(1, int(lengths.sum())))
        if lengths.any() and runs and not rest and len(rows) % runs == 0:
            once = samples[: len(rows) // runs]
            if np.array_equal(samples, np.tile(once, runs)) and np.isin(lengths.cumsum(), once.cumsum()).all():
                return rows, runs, once.cumsum() - once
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
