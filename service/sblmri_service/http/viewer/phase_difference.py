"""Differences in phase: between two echoes or sets of a slice, and since a baseline frame."""

from functools import cached_property

import numpy as np

from sblmri import InvalidInputError
from sblmri.data.stamp import move_between
from sblmri_service.http.shown import ShownImages, stamp_of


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
            state = "refined" if self._pair[0].kind == "refined" else "reconstructed"
            raise NoPictureError(f"This frame of the other echo or set is not {state} yet")
        results = [images.result(index) for images in self._pair]
        if any(result.status != "done" for result in results):
            raise NoPictureError("None, since this frame failed in one of the two")
        if not all(result.phase_known for result in results):
            if self._shared_from is None:
                raise NoPictureError("None: the two share no coil maps or calibration, so their phases are unrelated")
            if index < self._shared_from and self._pair[0].kind == "live":
                raise NoPictureError(f"The two share their coil maps from frame {self._shared_from} on")
        return np.angle(self._pair[0][index] * self._pair[1][index].conj())

    @cached_property
    def _shared_from(self) -> int | None:
        """Estimated maps have a phase of their own, until a calibration ties it to that of the slice's first series."""
        firsts = [images.store.first_frame_with("calibration") for images in self._pair]
        return max((first for first in firsts if first is not None), default=None)


class PhaseChange:
    """The phase of each frame less that of the `baseline` frame, in radians. Thermometry reads this."""

    def __init__(self, images: ShownImages, baseline: int) -> None:
        self._images, self._baseline = images, baseline

    def at(self, index: int) -> np.ndarray:
        self._check(index)
        return np.angle(self._images[index] * self._base.conj())

    def draws(self, index: int) -> list[np.ndarray]:
        """Each draw is a whole series, so it has its own baseline."""
        pairs = zip(self._images.draws(index), self._base_draws, strict=True)
        return [np.angle(draw * base.conj()) for draw, base in pairs]

    def _check(self, index: int) -> None:
        images, baseline = self._images, self._baseline
        if baseline >= len(images):
            raise NoPictureError(f"The baseline, frame {baseline}, has no {images.kind} image yet")
        own, base = images.result(range(len(images))[index]), images.result(baseline)
        if base.status != "done":
            raise NoPictureError(f"None, since the baseline, frame {baseline}, failed")
        if own.status != "done":
            raise NoPictureError("None, since this frame failed")
        if base.provisional:
            raise NoPictureError(f"The baseline, frame {baseline}, is provisional. Choose a later one")
        if own.provisional and not own.phase_known:
            raise NoPictureError("None, since the coil maps of a provisional frame have a phase of their own")
        geometry = images.session.geometry
        if move_between(stamp_of(base).following(geometry), stamp_of(own).following(geometry)):
            raise NoPictureError(f"None, since the slice is not where it was in the baseline, frame {baseline}")

    @cached_property
    def _base(self) -> np.ndarray:
        return self._images[self._baseline]

    @cached_property
    def _base_draws(self) -> list[np.ndarray]:
        return self._images.draws(self._baseline)
