"""A session's images as the page shows and saves them: live or refined, at the size that their file asks for."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from sblmri.data.geometry import Geometry
from sblmri.io.finishing import finished, finished_geometry, finished_std
from sblmri_service.engine import Engine, FrameResult, SessionRecord
from sblmri_service.errors import ConflictError

PAGE = 200


def shown_shape(session: SessionRecord) -> tuple[int, int]:
    return session.crop or session.interpolated or session.settings.shape


def shown_geometry(session: SessionRecord) -> Geometry:
    return finished_geometry(session.geometry, session.settings.shape, session.interpolated)


def intensity(image: np.ndarray) -> np.ndarray:
    """What is shown of an image: a complex one's magnitude, and a real one's signed values."""
    return abs(image) if np.iscomplexobj(image) else image


class ShownImages(Sequence[np.ndarray]):
    """The frames that had a result when this was made. A failed one is NaN. Reading blocks."""

    def __init__(self, engine: Engine, session_id: str, refined: bool = False) -> None:
        self.session, self.store, self.refined = engine.session(session_id), engine.store(session_id), refined
        self.results = self.store.refined if refined else self.store
        self.shape = shown_shape(self.session)
        self._count = self.session.refined if refined else self.session.finished

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        index = range(self._count)[index]
        if self.results.read_result(index).status != "done":
            return np.full(self.shape, np.nan, np.float32)
        return self.resized(self.results.read_array(index, "image"))

    def version_of(self, index: int) -> Hashable:
        """Changes when that frame's image does: when it comes, and when it is refined again with more frames."""
        refinement = self.session.refinement if self.refined else None
        return self.session.id, self.refined, refinement and refinement.frames, index < len(self)

    def resized(self, image: np.ndarray) -> np.ndarray:
        return finished(image, self.session.interpolated, self.session.crop)

    def resized_map(self, sizes: np.ndarray) -> np.ndarray:
        """For values that cannot be negative."""
        return finished_std(sizes, self.session.interpolated, self.session.crop)

    def pages(self) -> Iterator[list[FrameResult]]:
        return (self.results.read_results(start, min(PAGE, len(self) - start)) for start in range(0, len(self), PAGE))

    def for_download(self) -> "ShownImages":
        """A file of refined images must not pass for the whole series while it lacks frames."""
        if self.refined and len(self) < self.session.finished:
            done = f"{len(self):,} of the {self.session.finished:,} frames of {self.session.name or self.session.id}"
            raise ConflictError(f"Only {done} are refined. Choose Refined and wait for the rest, or download Live.")
        return self
