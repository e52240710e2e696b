"""When frames and samples were acquired. Time stamps count only where the protocol knows their unit."""

from collections.abc import Sequence

import numpy as np

from sblmri.data import limits
from sblmri.data.cycle import usual_rr
from sblmri.data.stamp import Stamp
from sblmri.raw.protocol import SIEMENS_TICK_SECONDS, ScanProtocol
from sblmri.raw.readout import Head

DAY_SECONDS = 86_400
"""The scanner's clock starts again at midnight."""
REFRACTORY_SECONDS = 0.1
"""R waves that are closer than this are one, seen through coarse time stamps."""


def clock(heads: Sequence[Head], start: int) -> tuple[np.ndarray, np.ndarray]:
    """Each readout's time, and its time since the R wave, in seconds. `start` is an early time stamp of the scan."""
    times, triggers = np.array([(head.time_stamp, head.trigger_stamp) for head in heads], float).T
    times = times * SIEMENS_TICK_SECONDS
    times[times < start * SIEMENS_TICK_SECONDS - DAY_SECONDS / 2] += DAY_SECONDS
    return times, triggers * SIEMENS_TICK_SECONDS


def ticks(seconds: float) -> int:
    """As a time stamp. Siemens' tick is the one that Gadgetron and the converters assume."""
    return round(seconds / SIEMENS_TICK_SECONDS)


def has_ecg(triggers: np.ndarray) -> bool:
    """Without a signal, the time since the R wave is zero, or grows without end."""
    return bool(0 < triggers.max() <= limits.MAX_TRIGGER_SECONDS)


def beat_numbers(times: np.ndarray, triggers: np.ndarray) -> np.ndarray:
    """The heartbeat of each readout, counted from 0. They are in the order of their acquisition."""
    return np.cumsum(np.diff(times - triggers, prepend=times[0] - triggers[0]) > REFRACTORY_SECONDS)


def frame_times(protocol: ScanProtocol, heads: Sequence[Head], start: int) -> tuple[Stamp, float | None]:
    """The middle of a frame's acquisition, and the usual R-R interval if it is segmented over several beats."""
    if not protocol.has_clock:
        return Stamp(), None
    times, triggers = clock(heads, start)
    middle = float(times.min() + times.max()) / 2
    if not has_ecg(triggers):
        return Stamp(middle or None), None
    order = np.argsort(times, kind="stable")
    times, triggers = times[order], triggers[order]
    _, firsts = np.unique(beat_numbers(times, triggers), return_index=True)
    if len(firsts) > 1 and np.diff(times).max() > np.ptp(triggers):
        return Stamp(middle, float(triggers.min() + triggers.max()) / 2), usual_rr(np.diff((times - triggers)[firsts]))
    if not np.ptp(times):
        return Stamp(middle or None, float(triggers[len(triggers) // 2])), None
    # An R wave may fall within the frame, so the trigger times cannot be averaged.
    before = np.searchsorted(times, middle, "right") - 1
    return Stamp(middle, min(float(triggers[before] + middle - times[before]), limits.MAX_TRIGGER_SECONDS)), None


def frame_seconds(protocol: ScanProtocol, stamps: Sequence[int]) -> float | None:
    """The usual interval between a series' frames, from their time stamps."""
    steps = np.diff(stamps)
    if not protocol.has_clock or not len(steps) or (typical := np.median(steps)) <= 0:
        return None
    # Ticks are coarse, so steps are averaged, but not those across a pause or a new heartbeat.
    usual = steps[abs(steps - typical) <= max(1, typical / 4)]
    return float(usual.mean()) * SIEMENS_TICK_SECONDS if len(usual) else None


def sample_times(protocol: ScanProtocol, heads: Sequence[Head], paths: Sequence[np.ndarray]) -> np.ndarray | None:
    """Seconds from excitation to each sample of these readouts, or None without a usable dwell time.

    `paths` are their trajectories in cycles per field of view. The sample nearest to the centre of k-space is taken at
    the echo time. A long arm may come in pieces: one that starts where the last ended, away from the centre, goes on.
    """
    if not all(0 < head.sample_seconds * head.samples < limits.MAX_SAMPLE_SECONDS for head in heads):
        return None
    arms: list[list[int]] = []
    for number, path in enumerate(paths):
        if number and _continues(paths[number - 1], path):
            arms[-1].append(number)
        else:
            arms.append([number])
    echo_seconds = sum(protocol.echo_times_ms[heads[0].contrast :][:1]) / 1000
    found = []
    for arm in arms:
        radii = np.hypot(*np.concatenate([paths[number] for number in arm]).T)
        times = np.arange(len(radii)) * heads[arm[0]].sample_seconds
        found.append(times + max(0, echo_seconds - times[radii.argmin()]))
    times = np.concatenate(found)
    return times if times.max() <= limits.MAX_SAMPLE_SECONDS else None


def _continues(last: np.ndarray, path: np.ndarray) -> bool:
    """Whether `path` is the next step of `last`, and is not a spoke or arm with an echo of its own."""
    if min(len(last), len(path)) < 2:
        return False
    step = last[-1] - last[-2]
    if np.hypot(*(path[0] - last[-1] - step)) >= np.hypot(*step):
        return False
    return bool(max(np.hypot(*last.T).min(), np.hypot(*path.T).min()) > 1)
