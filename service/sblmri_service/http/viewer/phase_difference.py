"""The difference in phase between two echoes or sets of a slice."""

from functools import cached_property

import numpy as np

from sblmri import InvalidInputError
from sblmri_service.http.viewer.shown import ShownImages


class NoPictureError(Exception):
    """This frame has no such picture. The message is shown in its place."""


class PhaseDifference:
    """The phase of `images` less that of `base`, in radians."""

    def __init__(self, images: ShownImages, base: ShownImages) -> None:
        if images.shape != base.shape:
            raise InvalidInputError("session", f"one of the size {images.shape}", str(base.shape))
        self._pair = images, base

    def at(self, index: int) -> np.ndarray:
        if index >= min(map(len, self._pair)):
            state = "refined" if self._pair[0].refined else "reconstructed"
            raise NoPictureError(f"This frame of the other echo or set is not {state} yet")
        results = [images.results.read_result(index) for images in self._pair]
        if any(result.status != "done" for result in results):
            raise NoPictureError("None, since this frame failed in one of the two")
        if not all(result.phase_known for result in results):
            if self._shared_from is None:
                raise NoPictureError("None: the two share no coil maps or calibration, so their phases are unrelated")
            if index < self._shared_from and not self._pair[0].refined:
                raise NoPictureError(f"The two share their coil maps from frame {self._shared_from} on")
        return np.angle(self._pair[0][index] * self._pair[1][index].conj())

    @cached_property
    def _shared_from(self) -> int | None:
        """Estimated maps have a phase of their own, until a calibration ties it to that of the slice's first series."""
        firsts = [images.store.first_frame_with("calibration") for images in self._pair]
        return max((first for first in firsts if first is not None), default=None)
