"""The smooth part of an image's phase.

Once it is taken out, most of an MR image lies in the real plane. The solver learns separate variances for the two
planes, so it profits from that where it holds, and loses nothing where it does not.
"""

from functools import lru_cache

import numpy as np

from sblmri.solvers.tracking.compiled.pixels import spread_phase
from sblmri.solvers.tracking.planes import to_planes

KNOTS = (8, 24)
"""Across the field of view, for two passes. The first takes out the slopes that would bias the second."""

_SAMPLES = 36
_MIN_KNOT_SPACING = 4


def write_smooth_phase(image: np.ndarray, out: np.ndarray) -> None:
    """Write unit-magnitude planes to `out`. An echo off the centre of k-space, a steep ramp, is followed too."""
    height, width = image.shape
    # Every other row is plenty for something this smooth, and halves the cost.
    pace = 2 if height >= 4 * _SAMPLES else 1
    ramp_y = _ramp(np.vdot(image[:-1], image[1:]), height)
    ramp_x = _ramp(np.vdot(image.ravel()[:-1], image.ravel()[1:]), width)
    bumps_y, bumps_x = _bumps(height, min(height, _SAMPLES)), _bumps(width, min(width, _SAMPLES)) * ramp_x
    coarse = (bumps_y[:, ::pace] * ramp_y[::pace].conj()) @ image[::pace] @ bumps_x.conj().T
    phase = np.ones_like(coarse)
    for knots in KNOTS:
        counts = [max(1, min(knots, n // _MIN_KNOT_SPACING)) for n in image.shape]
        along_y, along_x = map(_bumps, coarse.shape, counts)
        rest = along_y.T @ (along_y @ (coarse * phase.conj()) @ along_x.T) @ along_x
        rest += np.float32(1e-20)
        phase *= rest / abs(rest)
    spread_phase(to_planes(phase @ bumps_x), bumps_y.T.copy(), ramp_y, out)


def _ramp(neighbours: complex, size: int) -> np.ndarray:
    """The phase that turns, from pixel to pixel, by the angle of the neighbours' inner product."""
    return np.exp(1j * np.angle(neighbours) * np.arange(size)).astype(np.complex64)


@lru_cache(maxsize=64)
def _bumps(size: int, count: int) -> np.ndarray:
    """(count + 1, size) overlapping Gaussians that sum to one at every pixel."""
    distance = (np.arange(size) + 0.5) / size * count - np.arange(count + 1)[:, None]
    bumps = np.where(abs(distance) < 3, np.exp(-(distance**2)), 0)
    return (bumps / bumps.sum(axis=0)).astype(np.float32)
