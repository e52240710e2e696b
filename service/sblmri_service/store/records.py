"""What the store keeps about a session, and about a frame's outcome."""

import time
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from pydantic import BaseModel, Field

from sblmri import Settings
from sblmri.data.series import Geometry
from sblmri.data.settings import Method

RATE_FRAMES = 30
RATE_SECONDS = 5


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
    seconds: float | None = Field(None, description="Time in the solver.")
    latency_seconds: float | None = Field(None, description="From arrival to result; null if a restart came between.")
    warnings: list[str] = []
    error: str | None = Field(None, description="Why the frame failed.")


@dataclass
class SessionRecord:
    """A session. `frames` are stored; the first `finished` of them have a result, `failed` of those a failure.

    Times are seconds since the epoch, and `updated` is when the last frame came.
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
    finish_times: deque[float] = field(default_factory=lambda: deque(maxlen=RATE_FRAMES), repr=False)

    @property
    def frames_per_second(self) -> float | None:
        """The pace of the latest results, or None once they have stopped coming."""
        times = self.finish_times
        if len(times) < 2 or times[-1] <= times[0]:
            return None
        interval = (times[-1] - times[0]) / (len(times) - 1)
        return 1 / interval if time.time() - times[-1] <= max(RATE_SECONDS, 3 * interval) else None
