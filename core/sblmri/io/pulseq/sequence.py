"""What a Pulseq sequence says of its readouts: labels, and where its gradients put each one in k-space."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import FileError, damaged, parsing
from sblmri.data.series import ReadOptions
from sblmri.io.pulseq.paths import encode_paths
from sblmri.io.pulseq.placeholder import unplace
from sblmri.io.pulseq.pulses import play
from sblmri.io.recorded import plain_text
from sblmri.raw.index import HeadTable, ReadoutIndex, occurrences
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Role

LABELS = {"SLC": "slice", "ECO": "contrast", "SET": "set", "REP": "repetition", "PHS": "phase", "AVG": "average"}
FIRST_RUN_ONLY, LAST_RUN_ONLY = 1, 2
"""The values of the label ONCE, for a sequence that the scanner repeats."""
WIDEST_METRES = 5
"""A larger field of view is in millimetres, as early sequences defined it."""
REPEATS_AVERAGED = "The sequence measures some lines more often than others, and labels no frames. They were averaged."
USES_FROM_ECHOES = (
    "The sequence does not say which pulses excite and which refocus, and by their flip angles its readouts would have "
    "no echo. Their uses were inferred from where the echoes fall. To be sure, give each pulse its `use`."
)


def follow_sequence(path: Path, index: ReadoutIndex, options: ReadOptions, siemens: bool) -> ScanProtocol:
    """Renumber the index's readouts as the sequence has them, and return its protocol."""
    sequence = _read(path)
    with parsing(path, "Pulseq"):
        blocks = (sequence.get_block(number) for number, events in sequence.block_events.items() if events[5])
        lengths = np.array([block.adc.num_samples for block in blocks], int)
        labels = {name: np.resize(each, len(lengths)) for name, each in sequence.evaluate_labels(None, "adc").items()}
        rows, events, run = _matching_rows(path, index, lengths, labels.get("ONCE", 0 * lengths))
        played, labels = play(sequence), {name: values[events] for name, values in labels.items()}
        fov = np.resize(np.array(sequence.definitions.get("FOV", 0), float), 3)
        fov *= 1000 if fov.max() < WIDEST_METRES else 1
        echoes, repetition = (
            1000 * np.ravel(sequence.definitions.get(name, ())).astype(float) for name in ("TE", "TR")
        )
    table, shots = index.table, played.shots[events]
    index.description += f", Pulseq sequence {path.name}"
    index.notes += ["the pulses' uses taken from their flip angles"] * (played.inferred == "flip angles")
    index.warnings += [USES_FROM_ECHOES] * (played.inferred == "echoes")
    unplace(index)
    _label(table, rows, labels)
    table["encoding"][rows], table["sample_seconds"][rows] = 0, played.dwell_seconds[events]
    table["role"][rows[(shots < 0) & (table["role"][rows] == Role.IMAGE)]] = Role.NOISE
    if not (image := table["role"][rows] == Role.IMAGE).any():
        raise FileError(f"{path.name}: the sequence has no image lines")
    if options.fov_mm:
        fov[:2] = options.fov_mm[::-1]
    encoding = encode_paths(path, index, rows, [played.paths[event] for event in events], fov)
    if "SLC" not in labels:
        tuning = played.tuning[events].round()
        table["slice"][rows] = np.unique(tuning[image]).searchsorted(tuning)
    evenly = "ECO" in labels or _count_repeats(table, rows[image], "contrast", (shots + (shots.max() + 1) * run)[image])
    if labels.keys() & {"REP", "PHS", "AVG"}:
        table["repetition"][rows] += run * (table["repetition"][rows].max() + 1)
    elif not options.spokes_per_frame:
        evenly &= _count_repeats(table, rows[image], "repetition", table["contrast"][rows[image]])
    index.warnings += [REPEATS_AVERAGED] * (not evenly)
    if encoding.trajectory == "cartesian" and _alternates(table, rows[image]):
        encoding = replace(encoding, trajectory="epi")
    return ScanProtocol((encoding,), siemens, tuple(echoes.tolist()), next(iter(repetition.tolist()), None))


def _read(path: Path) -> Any:
    pypulseq = import_extra("pypulseq", "vendors")
    with plain_text(path) as copy, suppress(FileError), parsing(path, "Pulseq"):
        sequence = pypulseq.Sequence()
        sequence.read(str(copy), detect_rf_use=False)
        return sequence
    raise damaged(path, "Pulseq", f"or it has features that pypulseq {pypulseq.__version__} lacks, such as rotations")


def _matching_rows(
    path: Path, index: ReadoutIndex, lengths: np.ndarray, once: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that the sequence played, each with its ADC and with the run of the sequence that it belongs to.

    The scanner may add a noise scan of its own. It stores a long ADC as several readouts, which are joined here.
    """
    table, always = index.table, ~np.isin(once, (FIRST_RUN_ONLY, LAST_RUN_ONLY))
    for rows in (np.arange(len(index)), np.flatnonzero(table["role"] != Role.NOISE)):
        ends = table["samples"][rows].cumsum(dtype=int)
        repeated, each = int(ends[-1]) - lengths[~always].sum(), lengths[always].sum()
        runs = repeated // each if each else 1
        if not lengths.any() or not 1 <= runs <= len(rows) or repeated != runs * each:
            continue
        plays = np.tile(always, (runs, 1))
        plays[0] |= once == FIRST_RUN_ONLY
        plays[-1] |= once == LAST_RUN_ONLY
        run, events = plays.nonzero()
        if np.isin(stops := lengths[events].cumsum(), ends).all():
            adcs = np.split(rows, ends.searchsorted(stops[:-1]) + 1)
            for pieces in (adc.tolist() for adc in adcs if len(adc) > 1):
                index.join(pieces)
            index.notes += [f"up to {max(map(len, adcs))} readouts joined into one ADC"] * bool(index.pieces)
            return np.array([adc[0] for adc in adcs]), events, run
    raise FileError(
        f"{path.name}: not the sequence of {index.path.name}: it has {len(lengths)} readouts with "
        f"{lengths.sum()} samples in all, and the scan {len(index)} with {table['samples'].sum()}"
    )


def _label(table: HeadTable, rows: np.ndarray, labels: dict[str, np.ndarray]) -> None:
    unset = np.zeros(len(rows), int)
    for label, counter in LABELS.items():
        values = labels.get(label, unset).astype(int)
        table[counter][rows] = values - min(0, values.min())
    reference, also_image, navigator, noise = (labels.get(name, unset) != 0 for name in ("REF", "IMA", "NAV", "NOISE"))
    for role, chosen in ((Role.CALIBRATION, reference & ~also_image), (Role.PHASE_CORRECTION, navigator)):
        table["role"][rows[chosen]] = role
    table["role"][rows[noise]] = Role.NOISE


def _alternates(table: HeadTable, rows: np.ndarray) -> bool:
    """Whether the lines of one echo run both ways, as those of EPI do."""
    return np.unique(table["reversed"][rows[table["contrast"][rows] == table["contrast"][rows[0]]]]).size == 2


def _count_repeats(table: HeadTable, rows: np.ndarray, counter: str, within: np.ndarray) -> bool:
    """Set `counter` to how often each line came before, if all come equally often. Returns whether they do."""
    lines = table.groups(rows, "slice", "set", "line", "partition") * (int(within.max()) + 1) + within
    if evenly := not np.ptp(np.unique(lines, return_counts=True)[1]):
        table[counter][rows] = occurrences(lines)
    return evenly
