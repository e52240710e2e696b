"""A session's images as they are shown and saved: live, refined or one beat, at the size that their file asks for."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from sblmri.data.cycle import Cycle, Heartbeat
from sblmri.data.geometry import Geometry
from sblmri.data.stamp import Stamp
from sblmri.io.finishing import finished, finished_geometry, finished_std
from sblmri.solvers.refine import can_refine
from sblmri_service.engine import Engine, FrameResult, SessionRecord
from sblmri_service.errors import ConflictError

PAGE = 200

Kind = Literal["live", "refined", "beat"]


def shown_shape(session: SessionRecord) -> tuple[int, int]:
    return session.crop or session.interpolated or session.settings.shape


def shown_geometry(session: SessionRecord) -> Geometry:
    return finished_geometry(session.geometry, session.settings.shape, session.interpolated)


def intensity(image: np.ndarray) -> np.ndarray:
    """What is shown of an image: a complex one's magnitude, and a real one's signed values."""
    return abs(image) if np.iscomplexobj(image) else image


def stamp_of(result: FrameResult) -> Stamp:
    return Stamp(result.time_seconds, result.trigger_seconds, result.position_mm, result.orientation)


class ShownImages(Sequence[np.ndarray]):
    """The frames that had a result when this was made. A failed one is NaN. Reading blocks."""

    def __init__(self, engine: Engine, session_id: str, kind: Kind = "live") -> None:
        self.session, self.store, self.kind = engine.session(session_id), engine.store(session_id), kind
        self.results = self.store if kind == "live" else self.store.jobs[kind]
        self.shape = shown_shape(self.session)
        self._job = None if kind == "live" else self.session.jobs.get(kind)
        self._count = self.session.finished if kind == "live" else self._job.finished if self._job else 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        index = range(self._count)[index]
        if self.results.read_result(index).status != "done":  # This raises for damage, which must not pass for blank.
            return np.full(self.shape, np.nan, np.float32)
        return self.resized(self.results.read_array(index, "image"))

    @property
    def is_refinable(self) -> bool:
        return can_refine(self.session.settings)

    @property
    def cycle(self) -> Cycle | None:
        """Set if the images are the phases of one heartbeat."""
        if self.kind != "beat" or not self._job or not self._job.report:
            return self.session.cycle
        report = self._job.report
        beats = [Heartbeat(each["start_seconds"], each["rr_seconds"]) for each in report["beats"] if each["used"]]
        return Cycle(report["phases"], report["mean_rr_seconds"], tuple(beats))

    @property
    def drawn(self) -> int:
        """How many of the images, from the first on, have draws. Those of live images are never made."""
        job = self._job if self.kind == "beat" else self.session.jobs.get("draws")
        if self.kind == "live" or not job or not self._job or not job.options.get("draws"):
            return 0
        return min(job.finished, len(self)) if job.frames == self._job.frames else 0

    def draws(self, index: int) -> list[np.ndarray]:
        store = self.store.jobs["beat" if self.kind == "beat" else "draws"]
        return [self.resized(draw) for draw in store.read_array(range(self.drawn)[index], "draws")]

    def result(self, index: int) -> FrameResult:
        """A damaged one is a failure that says so."""
        return self.results.read_results(index, 1)[0]

    def seconds(self, result: FrameResult) -> float | None:
        """A frame's own time, or in one beat that since the R wave, or else what the frame interval makes it."""
        interval = None if self.kind == "beat" else self.session.geometry.frame_seconds
        known = (
            result.trigger_seconds if self.cycle else None,
            result.time_seconds,
            interval and result.index * interval,
        )
        return next((seconds for seconds in known if seconds is not None), None)

    def version_of(self, index: int) -> Hashable:
        """Changes when that frame's image does: when it comes, and when it is solved again."""
        solved = self._job and (self._job.frames, *self._job.options.values())
        return self.session.id, self.kind, solved, index < len(self)

    def resized(self, image: np.ndarray) -> np.ndarray:
        return finished(image, self.session.interpolated, self.session.crop)

    def resized_map(self, sizes: np.ndarray) -> np.ndarray:
        """For values that cannot be negative."""
        return finished_std(sizes, self.session.interpolated, self.session.crop)

    def pages(self) -> Iterator[list[FrameResult]]:
        return (self.results.read_results(start, min(PAGE, len(self) - start)) for start in range(0, len(self), PAGE))

    def for_download(self) -> "ShownImages":
        """A file of refined images must not pass for the whole series while it lacks frames."""
        name = self.session.name or self.session.id
        if self.kind == "refined" and len(self) < self.session.finished:
            done = f"{len(self):,} of the {self.session.finished:,} frames of {name}"
            raise ConflictError(f"Only {done} are refined. Refine the rest, or download the live images.")
        if self.kind == "beat" and not (self._job and self._job.status == "done"):
            raise ConflictError(f"One beat of {name} has not been made.")
        return self
