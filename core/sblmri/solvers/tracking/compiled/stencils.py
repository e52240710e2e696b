"""Kaiser-Bessel interpolation from a spectrum a quarter larger than the image (Beatty et al. 2005), for `gridding`."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import i0

from sblmri.solvers.tracking.compiled.column_fft import Plan, make_plan
from sblmri.solvers.tracking.compiled.gridding import TAPS, Stencils
from sblmri.solvers.tracking.compiled.lanes import STRIP
from sblmri.solvers.tracking.planes import padded

OVERSAMPLING = 1.25
STEPS = 4096
"""The places between two grid points for which the taps are tabulated."""


class Axis(NamedTuple):
    """The image lies in the middle of the `plan`, so its spectrum alternates in sign, and so do the `taps` (step, tap).

    `in_lanes` has them in one row, with a block of zeros around each step's. `rows` are as in `Stencils`. `scales`
    undo, for each pixel, the shading that the interpolation causes.
    """

    plan: Plan
    taps: np.ndarray
    in_lanes: np.ndarray
    rows: np.ndarray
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
    in_lanes = np.pad(taps, ((0, 1), (STRIP, STRIP - TAPS))).ravel()
    rows = plan.places[(np.arange(length)[:, None] + np.arange(TAPS)) % length].astype(np.uint32)
    return Axis(plan, taps, in_lanes, rows, scales.astype(np.float32))


@lru_cache(maxsize=4)
def scales_of(shape: tuple[int, int]) -> np.ndarray:
    """(y, padded x)."""
    return np.outer(axis_of(shape[0]).scales, np.pad(axis_of(shape[1]).scales, (0, padded(shape[1]) - shape[1])))


def stencils_of(trajectory: np.ndarray, shape: tuple[int, int]) -> tuple[Stencils, np.ndarray]:
    """Also each sample's sign, which the stencils leave out since it cancels in AᴴA."""
    along_y, along_x = map(axis_of, shape)
    (ky, step_y), (kx, step_x) = (_on_grid(trajectory[:, axis], size) for axis, size in enumerate(shape))
    block, lane, blocks = ky // STRIP, ky % STRIP, len(along_y.rows) // STRIP
    visits = np.stack([2 * np.arange(len(ky), dtype=np.int32), (2 * step_y + 1) * STRIP - lane, step_x, kx], axis=1)
    again = np.flatnonzero(lane > STRIP - TAPS)
    visits = np.concatenate([visits, visits.take(again, axis=0) + np.array([1, STRIP, 0, 0], np.int32)])
    block = np.concatenate([block, (block[again] + 1) % blocks]).astype(np.uint16)
    order = np.argsort(block, kind="stable")
    starts, visits = np.searchsorted(block[order], np.arange(blocks + 1)), visits.take(order, axis=0).view(np.uint32)
    signs = (1 - 2 * ((ky + kx) & 1)).astype(np.float32)
    return Stencils(starts, visits, along_y.in_lanes, along_x.taps, along_x.rows), signs


def _on_grid(frequencies: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The first grid point that each sample touches, and its step beyond the one before it."""
    length = len(axis_of(size).rows)
    steps = np.floor(frequencies.clip(-size, size).astype(np.float64) * (length * STEPS / size)).astype(np.int32)
    points = steps // STEPS
    return (points - (TAPS // 2 - 1)) % length, steps - points * STEPS
