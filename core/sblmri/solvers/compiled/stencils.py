"""Kaiser-Bessel interpolation from a spectrum a quarter larger than the image (Beatty et al. 2005), for `gridding`."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import i0

from sblmri.solvers.compiled.column_fft import Plan, make_plan
from sblmri.solvers.compiled.gridding import TAPS, Stencils
from sblmri.solvers.compiled.lanes import STRIP
from sblmri.solvers.tracking.backend import padded

OVERSAMPLING = 1.25
STEPS = 4096
"""The places between two grid points for which the taps are tabulated."""


class Axis(NamedTuple):
    """The image lies in the middle of the `plan`, so its spectrum alternates in sign, and so do the `taps`.

    Those are listed step by step. `scales` undo, for each pixel, the shading that the interpolation causes.
    """

    plan: Plan
    taps: np.ndarray
    scales: np.ndarray


@lru_cache(maxsize=8)
def axis_of(size: int) -> Axis:
    length = 2 * STRIP * scipy.fft.next_fast_len(int(np.ceil(OVERSAMPLING * size / (2 * STRIP))), real=True)
    beta = np.pi * np.sqrt((TAPS * (1 - size / length / 2)) ** 2 - 0.8)
    distances = np.arange(TAPS) - TAPS // 2 + 1 - (np.arange(STEPS)[:, None] + 0.5) / STEPS
    taps = i0(beta * np.sqrt(1 - (2 * distances / TAPS) ** 2)) / i0(beta)
    # The window's Fourier transform.
    root = np.sqrt(beta**2 - (np.pi * TAPS * (np.arange(size) - size // 2) / length) ** 2)
    scales = i0(beta) * root / (TAPS * np.sinh(root) * np.sqrt(size))
    plan = make_plan(length)._replace(start=length // 2 - size // 2)
    taps = (taps * (-1) ** np.arange(TAPS)).astype(np.float32)
    return Axis(plan, taps.ravel(), scales.astype(np.float32))


@lru_cache(maxsize=4)
def scales_of(shape: tuple[int, int]) -> np.ndarray:
    """(y, padded x)."""
    return np.outer(axis_of(shape[0]).scales, np.pad(axis_of(shape[1]).scales, (0, padded(shape[1]) - shape[1])))


def stencils_of(trajectory: np.ndarray, shape: tuple[int, int]) -> tuple[Stencils, np.ndarray]:
    """Also each sample's sign, which the stencils leave out since it cancels in AᴴA."""
    along_y, along_x = map(axis_of, shape)
    (ky, step_y), (kx, step_x) = (_on_grid(trajectory[:, axis], size) for axis, size in enumerate(shape))
    block, lane, blocks = ky // STRIP, ky % STRIP, len(along_y.plan.twiddles) // STRIP
    counts, slots = np.minimum(STRIP - lane, TAPS), 2 * np.arange(len(ky), dtype=np.int32)
    visits = np.stack([slots, kx * STRIP + lane, counts, step_y * TAPS, step_x * TAPS])
    again = np.flatnonzero(counts < TAPS)
    slots, rows, done, of_y, of_x = visits.take(again, axis=1)
    visits = np.concatenate([visits, [slots + 1, rows - STRIP + done, TAPS - done, of_y + done, of_x]], axis=1)
    block = np.concatenate([block, (block[again] + 1) % blocks]).astype(np.uint16)
    order = np.argsort(block, kind="stable")
    starts = np.searchsorted(block[order], np.arange(blocks + 1))
    touched = _touched(block, visits[1] // STRIP, blocks, len(along_x.plan.twiddles))
    signs = (1 - 2 * ((ky + kx) & 1)).astype(np.float32)
    return Stencils(starts, visits.T.take(order, axis=0).view(np.uint32), along_y.taps, along_x.taps, touched), signs


def _touched(block: np.ndarray, first: np.ndarray, blocks: int, length: int) -> np.ndarray:
    """The kx that a tile has twice always count."""
    touched = np.zeros((blocks, length + TAPS - 1), bool)
    touched.ravel()[block * np.intp(touched.shape[1]) + first] = touched[:, 0] = touched[:, length] = True
    for _ in range(TAPS - 1):
        touched[:, 1:] |= touched[:, :-1]
    return touched


def _on_grid(frequencies: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The first grid point that each sample touches, and its step beyond the one before it."""
    length = len(axis_of(size).plan.twiddles)
    steps = np.floor(frequencies.clip(-size, size).astype(np.float64) * (length * STEPS / size)).astype(np.int32)
    points = steps // STEPS
    return (points - (TAPS // 2 - 1)) % length, steps - points * STEPS
