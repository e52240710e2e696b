"""Coil maps of any scale, split into maps of unit root-sum-of-squares and a shading that is undone at the end."""

import numpy as np

from sblmri.solvers.tracking.planes import to_strips

MIN_SENSITIVITY = 1e-4
"""Where the coils see less than this share of what they see at best, the image is zero."""


def prepare_maps(maps: np.ndarray) -> dict[str, np.ndarray]:
    """`strips`, the unit maps as the operators take them; and `unshading` (y, x), to be divided by `peak`."""
    peak = float(abs(maps).max())
    maps = maps / np.float32(peak)
    shading = np.linalg.norm(maps, axis=0)
    unshading = np.divide(1, shading, out=np.zeros_like(shading), where=shading > MIN_SENSITIVITY)
    maps *= unshading
    return {"strips": to_strips(maps), "unshading": unshading, "peak": np.asarray(peak)}
