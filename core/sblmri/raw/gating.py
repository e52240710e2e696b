"""Retrospective gating: the readouts of many uneven heartbeats, sorted into the phases of one.

A readout's place in its beat is its time since the R wave, over that beat's own length. Phase p of N lies at p / N.
A segmented cine measures a line again and again through a beat. Its course is interpolated linearly, and averaged
over each phase. Any other readout, such as a golden-angle spoke, goes to the nearest phase.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sblmri.data.cycle import RR_TOLERANCE, Cycle, Heartbeat, judge_intervals, usual_rr
from sblmri.data.errors import InvalidInputError
from sblmri.data.series import ReadOptions
from sblmri.data.stamp import Stamp
from sblmri.raw import radial
from sblmri.raw.assembler import AssembledFrame, Assembler
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import FrameKey, Head, Readout, Role
from sblmri.raw.timing import beat_numbers, clock, has_ecg

Fetch = Callable[[Sequence[int]], Iterable[Readout]]

MAX_PHASES = 256
WINDOW = np.linspace(-0.5, 0.5, 17)[1::2]
"""The instants, in phases from its middle, that a phase averages."""

NO_ECG = (
    "The protocol asks for retrospective gating, but the readouts have no times since the R wave. "
    "The frames follow the phase counter, and are not the phases of one beat."
)
EMPTY = "{} of the {} phases had no readouts, and repeat their neighbours."
LEFT_OUT = "Abnormal heartbeats were left out of this cine: {}."
STAND_IN = (
    "Some lines were measured only in abnormal heartbeats, which were used for them: {}. "
    "The heart may be blurred or ghosted."
)


def gated_phases(protocol: ScanProtocol, options: ReadOptions) -> int:
    """Into how many phases a scan is binned, or 0. Frames of a given number of spokes are the user's own binning."""
    if protocol.gated_phases < 2 or options.spokes_per_frame:
        return 0
    if protocol.gated_phases > MAX_PHASES:
        raise InvalidInputError("RetroGatedImages", f"at most {MAX_PHASES} phases", str(protocol.gated_phases))
    return options.phases or protocol.gated_phases


def is_binned(protocol: ScanProtocol, head: Head, begun: Container[FrameKey]) -> bool:
    """Whether a readout belongs to a gated cine, and not to a scan that calibrates it. `begun` has cines' phase 0."""
    if head.role is Role.CALIBRATION:
        return head.key._replace(phase=0) in begun and not protocol.encoding(head.encoding).separate_calibration
    return head.role is Role.IMAGE


def triggered_cycle(first: AssembledFrame, phases: int) -> Cycle | None:
    """That of a prospectively triggered cine: several phases, each segmented over the same beats."""
    return Cycle(phases, first.rr_seconds, closed=False) if first.rr_seconds and phases > 1 else None


class Binning:
    """The weights with which the `readouts` of one series and repetition make each phase. It keeps no samples.

    The readouts come in the order of their acquisition. Without an ECG, `cycle` is None and the counter makes frames.
    """

    def __init__(self, protocol: ScanProtocol, options: ReadOptions, readouts: Iterable[Readout]) -> None:
        self.cycle: Cycle | None = None
        self.warnings: tuple[str, ...] = ()
        self._phases = gated_phases(protocol, options)
        self._corrections: list[int] = []
        self._heads: dict[int, Head] = {}
        paths = []
        for index, readout in enumerate(readouts):
            if readout.head.role is not Role.PHASE_CORRECTION:
                self._heads[index] = replace(readout.head, original=None, placement=None)
                paths.append(hash(readout.trajectory.tobytes()))
            elif not self._heads:
                self._corrections.append(index)
        self._weights: dict[int, list[dict[int, float]]] = defaultdict(list)
        if protocol.has_clock:
            self._bin(options, paths)
        if self.cycle is None:
            self.warnings, self._weights = (NO_ECG,), defaultdict(list)
            for index, head in self._heads.items():
                self._weights[head.phase].append({index: 1})
            self._weights = {phase: self._weights[phase] for phase in self._phases_with_lines()}
        self._heads = {}

    def __len__(self) -> int:
        return len(self._weights)

    def frames(
        self, assembler: Assembler, key: FrameKey, fetch: Fetch, warnings: tuple[str, ...] = ()
    ) -> Iterator[AssembledFrame]:
        """The phases in order. `fetch` gives readouts again by their numbers."""
        for readout in fetch(self._corrections):
            assembler.add(readout)
        for phase in sorted(self._weights):
            for readout in self._lines(phase, fetch):
                assembler.add(readout)
            made = assembler.complete(key._replace(phase=phase), *warnings, *self.warnings, stamp=self._stamp(phase))
            yield replace(made, cycle=self.cycle)

    def _stamp(self, phase: int) -> Stamp | None:
        """The times of a phase, as if the mean beat began with the first one used."""
        if not (self.cycle and self.cycle.rr_seconds):
            return None
        trigger = phase / self._phases * self.cycle.rr_seconds
        return Stamp(next(beat.start_seconds for beat in self.cycle.beats if not beat.rejected) + trigger, trigger)

    def _lines(self, phase: int, fetch: Fetch) -> Iterator[Readout]:
        needed = sorted({index for weights in self._weights[phase] for index in weights})
        found = dict(zip(needed, fetch(needed), strict=True))
        for weights in self._weights[phase]:
            nearest = found[max(weights, key=weights.__getitem__)]
            with np.errstate(all="ignore"):  # Samples that are not finite are refused by name further on.
                data = np.sum([np.float32(weight) * found[index].data for index, weight in weights.items()], axis=0)
            yield replace(nearest, head=replace(nearest.head, phase=phase), data=data)

    def _bin(self, options: ReadOptions, paths: list[int]) -> None:
        heads = list(self._heads.values())
        times, triggers = clock(heads, heads[0].time_stamp)
        if not (has_ecg(triggers) and np.ptp(triggers)):
            return
        beats, numbers, shares = _places_in_beats(times, triggers)
        counted = len({head.line for head in heads}) > 1 and radial.increment(options.trajectory) is None
        by_spoke = radial.is_named(options.trajectory) and not counted
        lines: defaultdict[Hashable, defaultdict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        steps: defaultdict[int, set[int]] = defaultdict(set)
        for row, (head, path, number) in enumerate(zip(heads, paths, numbers.tolist(), strict=True)):
            kind = (head.role, head.reversed, head.coils, head.samples, head.centre_sample, head.kept.start)
            lines[head.line, head.partition, head.spoke * by_spoke, path, kind][number].append(row)
            steps[number].add(head.phase)
        mean = Cycle.of_beats(self._phases, beats).rr_seconds or usual_rr([beat.rr_seconds for beat in beats])
        stand_ins: set[int] = set()
        indices = list(self._heads)
        for by_beat in lines.values():
            chosen = _chosen_beats({number: len(rows) for number, rows in by_beat.items()}, beats, mean)
            stand_ins.update(number for number in chosen if beats[number].rejected)
            sums: defaultdict[int, dict[int, float]] = defaultdict(dict)
            for number in chosen:
                weights = _weights(shares[by_beat[number]], len(steps[number]), self._phases)
                for phase, column in np.argwhere(weights).tolist():
                    sums[phase][indices[by_beat[number][column]]] = weights[phase, column]
            for phase, weighted in sums.items():
                total = sum(weighted.values())
                self._weights[phase].append({index: weight / total for index, weight in weighted.items()})
        if filled := self._phases_with_lines():
            used = (replace(beat, rejected=None) if n in stand_ins else beat for n, beat in enumerate(beats))
            self.cycle, self.warnings = Cycle(self._phases, mean, tuple(used)), _warnings(beats, stand_ins)
            self._fill_from(filled)

    def _phases_with_lines(self) -> list[int]:
        lines = self._weights.items()
        return [phase for phase, each in lines if any(self._heads[min(line)].role is Role.IMAGE for line in each)]

    def _fill_from(self, filled: list[int]) -> None:
        """A phase that no image line came near repeats the nearest that has some."""
        for phase in (empty := set(range(self._phases)) - set(filled)):
            distances = abs(np.subtract(filled, phase))
            self._weights[phase] = self._weights[filled[np.minimum(distances, self._phases - distances).argmin()]]
        self.warnings += (EMPTY.format(len(empty), self._phases),) * bool(empty)


def _places_in_beats(times: np.ndarray, triggers: np.ndarray) -> tuple[list[Heartbeat], np.ndarray, np.ndarray]:
    """The beats, and each readout's beat and its share of the way through it."""
    numbers = beat_numbers(times, triggers)
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    starts = np.array([np.median((times - triggers)[a:b]) for a, b in pairwise([*firsts, len(times)])])
    seen = np.maximum.reduceat(triggers, firsts)
    # The next readout shows a beat's end, unless a pause or the scan's end came first. Then the usual wait is added.
    waits = np.append(np.diff(starts), np.inf) - seen
    ended = (waits >= 0) & (waits < RR_TOLERANCE * np.median(seen))
    usual_wait = np.median(waits[ended]) if ended.any() else np.median(np.diff(np.unique(triggers)))
    lengths = np.maximum(seen + np.where(ended, waits, usual_wait), 1e-3)
    usual = usual_rr(lengths)
    beats = [
        Heartbeat(float(start), float(length), "incomplete" if verdict == "ectopic" and not whole else verdict)
        for start, length, verdict, whole in zip(starts, lengths, judge_intervals(lengths), ended, strict=True)
    ]
    # A short beat is a normal one that was cut off. One of twice the length is two, whose second trigger was missed.
    counts = np.maximum(np.rint(lengths / usual), 1)
    counts[abs(lengths / counts / usual - 1) > RR_TOLERANCE / 2] = 1
    periods = np.where(lengths < (1 - RR_TOLERANCE) * usual, usual, lengths / counts)
    return beats, numbers, triggers / periods[numbers] % 1


def _chosen_beats(counts: dict[int, int], beats: Sequence[Heartbeat], mean: float) -> list[int]:
    """Of the beats that hold so many readouts of a line, the normal ones, or else the least abnormal.

    A segment may run on past the R wave, which does not make that beat the line's. A spoke that came once is lost.
    """
    own = [number for number, count in counts.items() if 4 * count >= max(counts.values())]
    if sum(counts.values()) == 1 or not all(beats[number].rejected for number in own):
        return [number for number in counts if not beats[number].rejected]
    return [min(own, key=lambda number: abs(np.log(beats[number].rr_seconds / mean)))]


def _weights(shares: np.ndarray, steps: int, phases: int) -> np.ndarray:
    """(phase, readout), for the readouts of one line in one beat."""
    gaps = np.diff(np.sort(shares), append=shares.min() + 1)
    if len(shares) < max(3, 0.75 * steps) or gaps.max() > max(3 * np.median(gaps), 1 / phases):
        return (np.rint(shares * phases) % phases == np.arange(phases)[:, None]).astype(float)
    order, instants = np.argsort(shares), (np.arange(phases)[:, None] + WINDOW) / phases % 1
    before = np.searchsorted(shares[order], instants, "right") - 1
    onward = (instants - shares[order][before]) % 1 / gaps[before]
    weights, rows = np.zeros((phases, len(shares))), np.arange(phases)[:, None]
    np.add.at(weights, (rows, order[before]), 1 - onward)
    np.add.at(weights, (rows, order[(before + 1) % len(shares)]), onward)
    return weights / len(WINDOW)


def _warnings(beats: Sequence[Heartbeat], stand_ins: set[int]) -> tuple[str, ...]:
    def named(numbers: list[int]) -> str:
        some = (f"beat {n + 1} ({beats[n].rejected}, {1000 * beats[n].rr_seconds:.0f} ms)" for n in numbers[:8])
        return ", ".join(some) + f" and {len(numbers) - 8} more" * (len(numbers) > 8)

    left_out = [number for number, beat in enumerate(beats) if beat.rejected and number not in stand_ins]
    return tuple(text.format(named(n)) for text, n in ((LEFT_OUT, left_out), (STAND_IN, sorted(stand_ins))) if n)
