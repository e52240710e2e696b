"""What the store keeps about a session, its refinement, and a frame's outcome."""

import time
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from sblmri import Settings
from sblmri.data.geometry import Geometry
from sblmri.data.settings import Method

RATE_FRAMES = 150
RATE_SECONDS = 5

SOLVING_SECONDS = "How long the queued frame at work has been in the solver, once that is over a second."
PLACE_FIELDS = ("scan", "slice", "contrast", "set", "plane_of", "interpolated", "crop")
"""Where a session stands in its scan, and the size at which it is shown. They mean what they do in a `Series`."""


class FrameResult(BaseModel):
    """What became of one frame. The figures are null unless `status` is `done`."""

    index: int = Field(description="The frame's place in its session, from 0.")
    status: Literal["queued", "done", "failed"]
    method: Method | None = Field(None, description="The method used, which is `sbl` for the first frame.")
    nmse: float | None = Field(None, description="‖reference − image‖² / ‖reference‖²; null without a reference.")
    estimated_nmse: float | None = Field(None, description="The solver's own estimate, made without the reference.")
    noise_std: float | None = Field(None, description="The noise of one measurement, in the input's units.")
    support_size: int | None = None
    iterations: int | None = None
    converged: bool | None = None
    phase_known: bool | None = Field(None, description="False when coil maps were estimated: use the magnitude.")
    provisional: bool | None = Field(None, description="True until k-space has been covered once: expect aliasing.")
    seconds: float | None = Field(None, description="Time in the solver.")
    latency_seconds: float | None = Field(None, description="From arrival to result; null if a restart came between.")
    warnings: list[str] = []
    error: str | None = Field(None, description="Why the frame failed.")
    solving_seconds: float | None = Field(None, description=SOLVING_SECONDS)


class Refinement(BaseModel):
    """The job that solves a session's frames again, each with the frames on both sides."""

    model_config = ConfigDict(frozen=True)

    status: Literal["queued", "running", "done", "stopped", "failed"]
    frames: int = Field(description="The frames that were stored when it was asked for.")
    finished: int = Field(0, description="So many of them, from the first on, can be read with `refined=true`.")
    error: str | None = Field(None, description="Why it failed.")

    @property
    def is_active(self) -> bool:
        return self.status in ("queued", "running")


@dataclass
class SessionRecord:
    """A session. `frames` are stored; the first `finished` of them have a result, `failed` of those a failure.

    Times are seconds since the epoch, and `updated` is when the last frame came. `solving_since` is when the frame
    at work began, by the monotonic clock.
    """

    id: str
    name: str
    settings: Settings
    geometry: Geometry
    created: float
    updated: float
    frames: int = 0
    finished: int = 0
    failed: int = 0
    scan: str = ""
    slice: int = 0
    contrast: int = 0
    set: int = 0
    plane_of: str | None = None
    interpolated: tuple[int, int] | None = None
    crop: tuple[int, int] | None = None
    refinement: Refinement | None = None
    solving_since: float | None = None
    finish_times: deque[float] = field(default_factory=lambda: deque(maxlen=RATE_FRAMES), repr=False)

    def __post_init__(self) -> None:
        self.scan = self.scan or self.id

    @property
    def refined(self) -> int:
        """How many frames, from the first on, have a refined result."""
        return self.refinement.finished if self.refinement else 0

    @property
    def frames_per_second(self) -> float | None:
        """The pace of the latest seconds' results, or None once they have stopped coming."""
        times = list(self.finish_times)
        times = times[min(bisect_left(times, times[-1] - RATE_SECONDS), len(times) - 2) :] if times[1:] else times
        if len(times) < 2 or times[-1] <= times[0]:
            return None
        interval = (times[-1] - times[0]) / (len(times) - 1)
        return 1 / interval if time.time() - times[-1] <= max(RATE_SECONDS, 3 * interval) else None
