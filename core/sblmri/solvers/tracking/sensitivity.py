"""Coil maps of any scale, split into maps of unit root-sum-of-squares and a shading that is undone at the end."""

from typing import NamedTuple, Self

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.compression import compress

MIN_SENSITIVITY = 1e-4
"""Where the coils see less than this share of what they see at best, the image is zero."""


class Sensitivity(NamedTuple):
    """`maps` (set, virtual coil, y, x) go with k-space that has been through `compression`.

    `inverse_rss` (set, y, x) over `peak` leads from the solver's images to the user's, and `seen` is where it is not
    zero. The second set keeps its own norm, which fades where nothing folds in.
    """

    maps: np.ndarray
    compression: np.ndarray
    inverse_rss: np.ndarray
    seen: np.ndarray
    peak: float

    @classmethod
    def of(cls, coils: Coils) -> Self:
        parts = coils.maps.view(np.float32)
        peak = max(parts.max(), -parts.min())
        maps = np.stack([each for each in (coils.maps, coils.second_maps) if each is not None])
        maps.view(np.float32)[...] /= peak
        rss = np.sqrt(
            np.einsum("scyx,scyx->syx", maps.real, maps.real) + np.einsum("scyx,scyx->syx", maps.imag, maps.imag)
        )
        inverse_rss = np.divide(1, rss[0], out=np.zeros_like(rss[0]), where=rss[0] > MIN_SENSITIVITY)
        maps *= inverse_rss
        inverse_rss = rss * inverse_rss**2
        return cls(maps, coils.compression, inverse_rss, inverse_rss > 0, float(peak))

    def from_earlier(self, earlier: Self, images: np.ndarray) -> np.ndarray:
        """The images (set, y, x) of the same magnitude that best give through these maps what `images` gave before."""
        coil_images = np.einsum("scyx,syx->cyx", earlier.maps, images)
        coil_images = compress(self.compression @ earlier.compression.conj().T, coil_images)
        projected = np.einsum("scyx,cyx->syx", self.maps, coil_images.conj()).conj()
        return projected * (np.linalg.norm(images, axis=0) / (np.linalg.norm(projected, axis=0) + np.float32(1e-20)))
