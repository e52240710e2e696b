"""Where a sequence's pulses and gradients put each sample in k-space.

That depends on what each pulse is for, which files before version 1.5 never say, and later ones need not: pypulseq
writes "undefined" unless told, and then takes every such pulse for an excitation. So k-space is followed here.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sblmri.data.errors import import_extra

LARGEST_EXCITATION_DEGREES = 90.01
"""pypulseq's rule for a pulse of unstated use: up to here it excites, and beyond it refocuses."""
LEAST_SPIN_ECHO_DEGREES = 60
"""A weaker excitation begins a gradient echo, however the gradients after it may add up."""
MOST_PULSES_TRIED = 64

EXCITES, REFOCUSES = "excitation", "refocusing"


class _Pulse(NamedTuple):
    seconds: float
    use: str
    is_stated: bool
    degrees: float
    hertz: float


class Played(NamedTuple):
    """For each ADC: its (sample, 3) path in cycles per metre, its dwell time, and the excitation that it follows.

    `shots` counts the excitations, and is -1 before the first. `tuning` is that excitation's frequency offset.
    `inferred` says how the pulses' uses were found, if the file does not state them.
    """

    paths: list[np.ndarray]
    dwell_seconds: np.ndarray
    shots: np.ndarray
    tuning: np.ndarray
    inferred: str | None


def play(sequence: Any) -> Played:
    pulses, times, dwells = _events(sequence)
    integrals = [gradient and gradient.antiderivative() for gradient in sequence.get_gradients()]

    def moments(seconds: Any) -> np.ndarray:
        """(time, 3): the gradients' areas since the sequence began."""
        at = np.asarray(seconds, float)
        return np.column_stack([area(at.clip(area.x[0], area.x[-1])) if area else 0 * at for area in integrals])

    areas = np.split(moments(np.concatenate(times)), np.cumsum([len(each) for each in times])[:-1])
    centres = [pulse.seconds for pulse in pulses]
    train = _Train(pulses, moments(centres), np.searchsorted(centres, [each[0] for each in times]), areas)
    uses, inferred = [pulse.use for pulse in pulses], None
    if not all(pulse.is_stated for pulse in pulses):
        inferred, by_echoes = "flip angles", train.uses_by_echoes()
        if train.echo_share(uses) < 0.9 <= train.echo_share(by_echoes):
            inferred, uses = "echoes", by_echoes
    exciting = np.flatnonzero([use == EXCITES for use in uses])
    shots = np.searchsorted(exciting, train.before) - 1
    tuning = np.array([*(pulses[number].hertz for number in exciting), 0])[shots]
    return Played(train.paths(uses), np.array(dwells), shots, tuning, inferred)


def _events(sequence: Any) -> tuple[list[_Pulse], list[np.ndarray], list[float]]:
    """The pulses, and each ADC's sample times and dwell time."""
    centre_of, now = import_extra("pypulseq", "vendors").calc_rf_center, 0.0
    pulses, times, dwells = [], [], []
    for number, events in sequence.block_events.items():
        block = sequence.get_block(number) if events[1] or events[5] else None
        if block and (rf := block.rf) is not None:
            degrees, use = 360 * abs(np.sum(rf.signal[:-1] * np.diff(rf.t))), getattr(rf, "use", "undefined")
            usual = EXCITES if degrees < LARGEST_EXCITATION_DEGREES else REFOCUSES
            seconds, is_stated = now + rf.delay + centre_of(rf)[0], use != "undefined"
            pulses.append(_Pulse(seconds, use if is_stated else usual, is_stated, degrees, rf.freq_offset))
        if block and (adc := block.adc) is not None:
            times.append(now + adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell)
            dwells.append(adc.dwell)
        now += sequence.block_durations[number]
    return pulses, times, dwells


class _Train(NamedTuple):
    """The gradients' areas at each pulse and along each ADC, and how many pulses come `before` each ADC."""

    pulses: list[_Pulse]
    at_pulses: np.ndarray
    before: np.ndarray
    areas: list[np.ndarray]

    def paths(self, uses: list[str]) -> list[np.ndarray]:
        origins = [np.zeros(3)]
        for number, use in enumerate(uses):
            origins.append(self._origin(origins[-1], number, [use]))
        return [area - origins[count] for area, count in zip(self.areas, self.before, strict=True)]

    def echo_share(self, uses: list[str]) -> float:
        """Of the first readouts after a pulse, those with an echo."""
        paths = self.paths(uses)
        return float(np.mean([_has_echo(paths[adc]) for _, _, adc in self._stretches()] or [True]))

    def uses_by_echoes(self) -> list[str]:
        """Where the flip angles leave a readout without an echo, the nearest reading that gives it one.

        An echo train may refocus by less than 90°, and a gradient echo may excite by more.
        """
        uses, origin, degrees = [pulse.use for pulse in self.pulses], np.zeros(3), 0.0
        for start, stop, adc in self._stretches():
            for reading in self._readings(start, stop, degrees):
                if _has_echo(self.areas[adc] - self._origin(origin, start, reading)):
                    uses[start:stop] = reading
                    break
            origin = self._origin(origin, start, uses[start:stop])
            degrees = [degrees, *(self.pulses[n].degrees for n in range(start, stop) if uses[n] == EXCITES)][-1]
        return uses

    def _stretches(self) -> Iterator[tuple[int, int, int]]:
        """The pulses from `start` to `stop` that lie between two ADCs, and the later ADC."""
        stops, adcs = np.unique(self.before[self.before > 0], return_index=True)
        return zip([0, *stops], stops, adcs + np.sum(self.before == 0), strict=False)

    def _readings(self, start: int, stop: int, earlier_degrees: float) -> Iterator[list[str]]:
        """The usual uses; then each pulse in turn as the excitation, which the later ones refocus; then none."""
        pulses = self.pulses[start:stop]
        usual = [pulse.use for pulse in pulses]
        if earlier_degrees or EXCITES in usual:
            yield usual
        for first in range(len(pulses) - 1, -2, -1)[:MOST_PULSES_TRIED]:
            reading = usual[: max(first, 0)] + [EXCITES] * (first >= 0) + [REFOCUSES] * (len(pulses) - 1 - first)
            degrees = pulses[first].degrees if first >= 0 else earlier_degrees
            if first == len(pulses) - 1 or degrees >= LEAST_SPIN_ECHO_DEGREES:
                yield [pulse.use if pulse.is_stated else use for pulse, use in zip(pulses, reading, strict=True)]

    def _origin(self, origin: np.ndarray, start: int, uses: list[str]) -> np.ndarray:
        """The area at which k = 0, after the pulses from `start` on. One sets k to zero, and the other negates it."""
        for area, use in zip(self.at_pulses[start:], uses, strict=False):
            origin = area if use == EXCITES else 2 * area - origin if use == REFOCUSES else origin
        return origin


def _has_echo(path: np.ndarray) -> bool:
    """Whether the readout comes level with k = 0 well within its length."""
    along = path[-1] - path[0]
    return bool(0.1 * (along @ along) < -path[0] @ along < 0.9 * (along @ along))
