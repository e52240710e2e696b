"""What a job is asked to do, and the memory that this takes."""

from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, cast

from sblmri import InvalidInputError, Settings
from sblmri.data.measurements import KspaceMeasurements
from sblmri.solvers.beat import check_phases
from sblmri.solvers.refine import windows
from sblmri_service.engine.budget import job_need
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.records import JOB_KINDS, JobKind
from sblmri_service.store.session import SessionStore

MOST_DRAWS = 256
LARGEST_SEED = 2**32 - 1

_OPTIONS: dict[JobKind, dict[str, int | None]] = {
    "refined": {},
    "beat": {"phases": None, "draws": 0, "seed": 0},
    "draws": {"draws": None, "seed": 0},
}
"""With their defaults. None is for one that must be given."""


@dataclass(frozen=True)
class Order:
    """All that the jobs' process needs to know. `is_cycle` says that the frames are the phases of a whole beat."""

    folder: Path
    settings: Settings
    kind: JobKind
    frames: int
    threads: int
    phases: int = 0
    draws: int = 0
    seed: int = 0
    is_cycle: bool = False
    frame_seconds: float | None = None
    scheduler: str | None = None

    @property
    def has_windows(self) -> bool:
        """The others are solved in one piece."""
        return self.kind != "beat" and not self.is_cycle


def checked_options(kind: JobKind, given: dict[str, Any]) -> dict[str, int]:
    if kind not in JOB_KINDS:
        raise InvalidInputError("job", "one of " + ", ".join(JOB_KINDS), repr(kind))
    for name in given.keys() - _OPTIONS[kind].keys():
        raise InvalidInputError(name, f"an option of this job ({', '.join(_OPTIONS[kind]) or 'none'})", "another")
    options = _OPTIONS[kind] | given
    for name, least, most in (("draws", int(kind == "draws"), MOST_DRAWS), ("seed", 0, LARGEST_SEED)):
        value = options.get(name, 0)
        if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
            raise InvalidInputError(name, f"a whole number from {least} to {most}", repr(value))
    if kind == "beat":
        check_phases(options["phases"])
    return {name: int(cast(int, value)) for name, value in options.items()}


def memory_need(store: SessionStore, order: Order) -> int:
    """Judged by the last frame that can be read. The first is often larger, but there is only one such."""
    held = max(len(window.frames) for window in windows(order.frames)) + 2 * order.phases
    for index in reversed(range(order.frames)):
        with suppress(DamagedError):
            frame = cast(KspaceMeasurements, store.read_frame(index).measurements)
            return job_need(order.settings, frame, order.frames if order.is_cycle else held, order.draws)
    return 0
