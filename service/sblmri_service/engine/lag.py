"""How late a session's images are: saying when it falls behind, and keeping within its `max_lag_seconds`."""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from sblmri import InvalidInputError, Settings
from sblmri.data.measurements import Measurements, NoncartesianMeasurements

LOWEST_EFFORT = 1
MOST_TOGETHER = 32
"""Frames in one solve, and so the overload at which a lag still holds."""

JOINED_SAMPLES = 1 / 3
"""For each pixel: beyond two frames, no more spokes are joined. Gridding them would let yet more frames pile up, whose
motion costs more accuracy than the spokes bring."""

PLANNED_SHARE = 1 / 2
"""Of the lag that is allowed. The rest is for frames that take longer than those before them."""
SOLVE_SHARE = 1 / 3
"""The most of it that one solve should take, since a frame may wait for one and then be in the next."""

BEHIND_SECONDS, BEHIND_SOLVES = 0.25, 3
"""A session without the setting is behind when a frame has waited longer than both."""

BEHIND = (
    "The session has fallen behind: its frames come faster than they are solved, so its images are late. "
    "The setting max_lag_seconds keeps them fresh."
)
LATE = "This image came later than the session's max_lag_seconds."
LOWERED = "To keep within max_lag_seconds, this frame was solved with the lowest effort."
TOGETHER = (
    "To keep within max_lag_seconds, this frame was solved together with its neighbours, and shares their image. "
    "Refinement gives it its own."
)
LEFT_OUT = "There was no time for this frame's own samples, so its image comes from those of the frames after it."


class Shortcut(NamedTuple):
    """Frames `first` to `last` are solved as one, at this `effort`, from the samples of the last `used` of them."""

    first: int
    last: int
    effort: int
    used: int

    @classmethod
    def none(cls, index: int, settings: Settings) -> "Shortcut":
        return cls(index, index, settings.effort, 1)

    @property
    def frames(self) -> range:
        return range(self.first, self.last + 1)

    def cut_to(self, count: int) -> "Shortcut":
        return self._replace(last=self.first + count - 1, used=min(self.used, count))

    def told(self, index: int, settings: Settings) -> tuple[dict[str, Any], list[str]]:
        """The fields and warnings with which a frame's result says what was done."""
        lowered, together = self.effort < settings.effort, self.last > self.first
        fields = {"effort": self.effort if lowered else None, "solved_with": self[:2] if together else None}
        return fields, [LOWERED] * lowered + [TOGETHER] * together + [LEFT_OUT] * (index <= self.last - self.used)


def check_max_lag(settings: Settings, seconds: Any) -> None:
    if seconds is None:
        return
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 < float(seconds) < math.inf:
        raise InvalidInputError("max_lag_seconds", "a number of seconds above zero", repr(seconds))
    if settings.is_dense:
        raise InvalidInputError("max_lag_seconds", "a cartesian or noncartesian session", f"a {settings.operator} one")


class Pace:
    """What one session's latest solves took, and what follows for the next."""

    def __init__(self, settings: Settings, max_lag_seconds: float | None) -> None:
        self._settings, self._max_lag = settings, max_lag_seconds
        self._costs: deque[float] = deque(maxlen=5)
        self._longest = SOLVE_SHARE * (max_lag_seconds or 0)
        self._affordable = 2 if settings.operator == "noncartesian" else MOST_TOGETHER

    @property
    def cost(self) -> float:
        return statistics.median_low(self._costs) if self._costs else 0

    def plan(self, first: int, waits: Sequence[float]) -> Shortcut:
        """For the frames in the queue, which have waited so long, oldest first.

        As few are taken together as leaves the next in time: it waits for this solve, and then for its own.
        """
        if self._max_lag is None or not waits:
            return Shortcut.none(first, self._settings)
        allowed, cost = PLANNED_SHARE * self._max_lag, self.cost
        count = next((n for n in range(1, len(waits)) if waits[n] + 2 * cost <= allowed), len(waits))
        count = min(count, MOST_TOGETHER)
        self._longest = SOLVE_SHARE * self._max_lag
        if len(waits) > MOST_TOGETHER:  # No more frames may come during a solve than the next can take.
            self._longest = min(self._longest, PLANNED_SHARE * (waits[0] - waits[MOST_TOGETHER]))
        is_pressed = count > 1 or waits[0] + cost > (allowed / 2 if waits[1:] else allowed)
        effort = LOWEST_EFFORT if is_pressed else self._settings.effort
        return Shortcut(first, first + count - 1, effort, min(count, self._affordable))

    def fitted(self, shortcut: Shortcut, frames: Sequence[Measurements]) -> Shortcut:
        """The plan, for those of its frames that turned out to belong together."""
        shortcut = shortcut.cut_to(len(frames))
        if not isinstance(newest := frames[-1], NoncartesianMeasurements):
            return shortcut
        worthwhile = max(2, int(JOINED_SAMPLES * self._settings.pixels / len(newest.trajectory)))
        return shortcut._replace(used=min(shortcut.used, worthwhile))

    def note(self, shortcut: Shortcut, seconds: float) -> None:
        """Lines that repeat cost nothing more, but every spoke is gridded, so there may be no time for all."""
        self._costs.append(seconds)
        if self._settings.operator == "noncartesian" and shortcut.last > shortcut.first:
            fitting = int(shortcut.used * self._longest / max(seconds, 1e-6))
            self._affordable = max(1, min(fitting, 2 * shortcut.used))

    def lateness(self, waited: float, latency: float) -> str | None:
        """The warning for a frame that waited so long for earlier ones, and took so long in all."""
        if self._max_lag is not None:
            return LATE if latency > self._max_lag else None
        return BEHIND if waited > max(BEHIND_SECONDS, BEHIND_SOLVES * self.cost) else None
