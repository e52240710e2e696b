"""The smooth part of an image's phase.

Once it is taken out, most of an MR image lies in the real plane. The solver learns separate variances for the two
planes, so it profits from that where it holds, and loses nothing where it does not.
"""

from functools import lru_cache

import numpy as np

from sblmri.kspace.loops.pixels import unit_planes

KNOTS = (8, 24)
"""Across the field of view, for two passes. The first takes out the slopes that would bias the second."""

_SAMPLES = 36
_MIN_KNOT_SPACING = 4


def write_smooth_phase(image: np.ndarray, out: np.ndarray) -> None:
    """Write unit-magnitude planes to `out`. An echo off the centre of k-space, a steep ramp, is followed too."""
    ramps = [_ramp(image[:-1], image[1:], image.shape[0]), _ramp(image.ravel()[:-1], image.ravel()[1:], image.shape[1])]
    samples = [min(n, _SAMPLES) for n in image.shape]
    down = [_bumps(n, count) * ramp for n, count, ramp in zip(image.shape, samples, ramps, strict=True)]
    coarse = down[0].conj() @ image @ down[1].conj().T
    phase = np.ones_like(coarse)
    for knots in KNOTS:
        counts = [max(1, min(knots, n // _MIN_KNOT_SPACING)) for n in image.shape]
        along_y, along_x = map(_bumps, coarse.shape, counts)
        rest = along_y.T @ (along_y @ (coarse * phase.conj()) @ along_x.T) @ along_x
        rest += np.float32(1e-20)
        phase *= rest / abs(rest)
    out[..., image.shape[1] :] = 0
    unit_planes(down[0].T @ (phase @ down[1]), out)


def _ramp(before: np.ndarray, after: np.ndarray, size: int) -> np.ndarray:
    return np.exp(1j * np.angle(np.vdot(before, after)) * np.arange(size)).astype(np.complex64)


@lru_cache(maxsize=64)
def _bumps(size: int, count: int) -> np.ndarray:
    """(count + 1, size) overlapping Gaussians that sum to one at every pixel."""
    distance = (np.arange(size) + 0.5) / size * count - np.arange(count + 1)[:, None]
    bumps = np.where(abs(distance) < 3.5, np.exp(-(distance**2)), 0)
    return (bumps / bumps.sum(axis=0)).astype(np.float32)
