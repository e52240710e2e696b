"""What the store keeps about a session, its jobs, and a frame's outcome."""

import json
import time
from bisect import bisect_left
from collections import deque
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field

from sblmri import Settings
from sblmri.data.cycle import Cycle
from sblmri.data.geometry import Geometry, Orientation, Vector
from sblmri.data.settings import Method

RATE_FRAMES = 150
RATE_SECONDS = 5

SOLVING_SECONDS = "How long the queued frame at work has been in the solver, once that is over a second."
PLACE_FIELDS = ("scan", "slice", "contrast", "set", "plane_of", "interpolated", "crop")
"""Where a session stands in its scan, and the size at which it is shown. They mean what they do in a `Series`."""

JobKind = Literal["refined", "beat", "draws"]
JOB_KINDS: tuple[JobKind, ...] = get_args(JobKind)


class HookOutput(BaseModel):
    """What the server's hook made of one live frame."""

    status: Literal["pending", "done", "skipped", "failed"]
    numbers: dict[str, float | None] = {}
    has_mask: bool = False
    seconds: float | None = Field(None, description="Time in the hook.")
    error: str | None = Field(None, description="Why it was skipped, or failed.")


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
    behind_seconds: float | None = Field(
        None, description="How long it waited for earlier frames, once the session has fallen behind."
    )
    effort: int | None = Field(None, description="The lower effort that was used to keep `max_lag_seconds`.")
    solved_with: tuple[int, int] | None = Field(None, description="The first and last frame solved together as one.")
    time_seconds: float | None = Field(None, description="The middle of the frame's acquisition, from any origin.")
    trigger_seconds: float | None = Field(None, description="The frame's time since the R wave.")
    position_mm: Vector | None = Field(None, description="The frame's own position, as in a session's geometry.")
    orientation: Orientation | None = Field(None, description="The frame's own orientation, likewise.")
    hook: HookOutput | None = None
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


class Job(Refinement):
    """A job that makes a further series from a session's frames, what it was asked, and what it has to report."""

    options: dict[str, int] = {}
    report: dict[str, Any] = {}


@dataclass
class SessionRecord:
    """A session. `frames` are stored; the first `finished` of them have a result, `failed` of those a failure.

    Times are seconds since the epoch, and `updated` is when the last frame came. `solving_since` is when the frame
    at work began, by the monotonic clock. It and the fields after it are not stored.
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
    cycle: Cycle | None = None
    max_lag_seconds: float | None = None
    jobs: dict[JobKind, Job] = field(default_factory=dict)
    solving_since: float | None = None
    behind_seconds: float | None = None
    hooked: int = 0
    finish_times: deque[float] = field(default_factory=lambda: deque(maxlen=RATE_FRAMES), repr=False)

    def __post_init__(self) -> None:
        self.scan = self.scan or self.id

    @classmethod
    def described(cls, session_id: str, description: dict[str, Any]) -> Self:
        """The inverse of `description`."""
        known = _with_tuples(description)
        known["settings"] = Settings(**_with_tuples(known["settings"]))
        known["geometry"] = Geometry.from_json(known["geometry"])
        known["cycle"] = known.get("cycle") and Cycle.from_json(known["cycle"])
        return cls(session_id, updated=known["created"], **known)

    def description(self) -> dict[str, Any]:
        """All but its id, counts and jobs, as JSON has it."""
        plain = {name: getattr(self, name) for name in ("name", "created", "max_lag_seconds", *PLACE_FIELDS)}
        nested = {"geometry": self.geometry.to_json(), "cycle": self.cycle and self.cycle.to_json()}
        return json.loads(json.dumps(plain | nested | {"settings": asdict(self.settings)}))

    @property
    def refinement(self) -> Job | None:
        return self.jobs.get("refined")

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


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
