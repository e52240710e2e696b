"""Heartbeats, which of them are normal, and series whose frames are the phases of one beat."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

import numpy as np

Rejection = Literal["ectopic", "after ectopic", "long", "incomplete"]
"""Too short; the beat after such a one, which fills differently; too long, as when a trigger was missed; cut off by
the start or the end of the scan."""

RR_TOLERANCE = 0.25
"""By how much of the usual R-R interval a normal beat may differ from it."""


@dataclass(frozen=True)
class Heartbeat:
    """From one R wave, on the clock of the frames' `time_seconds`, to the next. `rejected` says why it is left out."""

    start_seconds: float
    rr_seconds: float
    rejected: Rejection | None = None


@dataclass(frozen=True)
class Cycle:
    """Says that a series' frames are the `phases` of one heartbeat, whose mean length is `rr_seconds`.

    If it is `closed`, frame p lies p / `phases` of the way from the R wave, and the first frame follows the last.
    A prospectively triggered cine stops before the beat does, so it is not closed.
    """

    phases: int
    rr_seconds: float | None = None
    beats: tuple[Heartbeat, ...] = ()
    closed: bool = True

    @classmethod
    def of_beats(cls, phases: int, beats: Sequence[Heartbeat], closed: bool = True) -> Self:
        used = [beat.rr_seconds for beat in beats if not beat.rejected]
        return cls(phases, float(np.mean(used)) if used else None, tuple(beats), closed)

    @classmethod
    def from_json(cls, known: Mapping[str, Any]) -> Self:
        beats = tuple(Heartbeat(**beat) for beat in known.get("beats", ()))
        return cls(known["phases"], known.get("rr_seconds"), beats, known.get("closed", True))

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"beats": [asdict(beat) for beat in self.beats]}

    @property
    def beats_used(self) -> int:
        return sum(not beat.rejected for beat in self.beats)

    @property
    def beats_rejected(self) -> int:
        return len(self.beats) - self.beats_used

    def __str__(self) -> str:
        text = f"{self.phases} cardiac phases"
        if self.beats:
            text += f" from {self.beats_used} of {len(self.beats)} beats"
        if self.rr_seconds:
            text += f", mean R-R {1000 * self.rr_seconds:.0f} ms"
        reasons = Counter(beat.rejected for beat in self.beats if beat.rejected)
        return text + (f" (left out: {', '.join(f'{n} {why}' for why, n in reasons.items())})" if reasons else "")


def usual_rr(intervals: Sequence[float] | np.ndarray) -> float:
    """The median of the largest group of like intervals. The median of all can lie between two rhythms."""
    ordered = np.sort(intervals)
    low = np.searchsorted(ordered, ordered * (1 - RR_TOLERANCE))
    high = np.searchsorted(ordered, ordered * (1 + RR_TOLERANCE), "right")
    best = np.lexsort((abs(ordered - np.median(ordered)), low - high))[0]
    return float(np.median(ordered[low[best] : high[best]]))


def judge_intervals(intervals: Sequence[float] | np.ndarray) -> list[Rejection | None]:
    """For each of consecutive R-R intervals, why its beat is not normal."""
    verdicts: list[Rejection | None] = []
    for share in np.divide(intervals, usual_rr(intervals)) if len(intervals) else ():
        if share < 1 - RR_TOLERANCE:
            verdicts.append("ectopic")
        elif verdicts and verdicts[-1] == "ectopic":
            verdicts.append("after ectopic")
        else:
            verdicts.append("long" if share > 1 + RR_TOLERANCE else None)
    return verdicts


def judge_beats(r_waves_seconds: Sequence[float] | np.ndarray) -> tuple[Heartbeat, ...]:
    """The beats between ascending R waves, with the abnormal ones rejected."""
    intervals = np.diff(r_waves_seconds)
    return tuple(map(Heartbeat, map(float, r_waves_seconds), map(float, intervals), judge_intervals(intervals)))
