"""Gathering the centre of k-space, over as few frames as it takes to fill it.

Maps are found from relations between neighbouring samples, which hold only while the object stands still. So frames
are not averaged: each one that has a full centre becomes a calibration block of its own, and the others wait in
`pending` for the frames that fill their gaps. A block is (coil, y, x) on the grid, and zero where nothing is known.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.operators.nufft import Shape

BLOCK_SIDE = 32
FULL_CENTRE_SIDE = 6
FULL_GRIDDED_SHARE = 0.3
MAX_PENDING_SAMPLES = 2**14

_GRIDDING_STEPS = 12
_GRIDDING_ERROR = 0.02
_GRIDDING_MARGIN = 2
_PROVISIONAL_SIDE = 7


class Centre(NamedTuple):
    """The block so far; whether it is full; whether the last frame only repeated positions; and what to carry."""

    block: np.ndarray
    full: bool
    stalled: bool
    pending: dict[str, np.ndarray]


def gather_centre(shape: Shape, pending: Mapping[str, np.ndarray], measurements: KspaceMeasurements) -> Centre | None:
    """Add a frame to what is pending. None if it holds nothing near the centre; exact zeros count as nothing."""
    block_shape = (min(shape[0], BLOCK_SIDE), min(shape[1], BLOCK_SIDE))
    if isinstance(measurements, CartesianMeasurements):
        return _cartesian(shape, block_shape, pending, measurements)
    return _noncartesian(block_shape, pending, measurements)


def _middle(size: int, side: int) -> slice:
    side = min(side, size)
    return slice(size // 2 - side // 2, size // 2 - side // 2 + side)


def _cartesian(
    shape: Shape, block_shape: Shape, pending: Mapping[str, np.ndarray], frame: CartesianMeasurements
) -> Centre | None:
    rows, columns = map(_middle, shape, block_shape)
    first, last = np.searchsorted(frame.lines, [rows.start, rows.stop])
    block = np.zeros((len(frame.kspace), *block_shape), np.complex64)
    block[:, frame.lines[first:last] - rows.start] = frame.kspace[:, first:last, columns]
    known = np.asarray(block.any(axis=0))
    if not known.any():
        return None
    core, stalled = tuple(_middle(size, FULL_CENTRE_SIDE) for size in block_shape), False
    if pending and not known[core].all():
        known_before = pending["samples"].any(axis=0)
        block, stalled = np.where(known, block, pending["samples"]), not (known & ~known_before).any()
        known |= known_before
    return Centre(block, bool(known[core].all()), stalled, {"samples": block})


def _noncartesian(shape: Shape, pending: Mapping[str, np.ndarray], frame: NoncartesianMeasurements) -> Centre | None:
    near = np.flatnonzero(nufft.in_band(frame.trajectory, shape) & frame.kspace.any(axis=0))
    if not len(near):
        return None
    samples, points, stalled = frame.kspace[:, near], frame.trajectory[near], False
    if pending:
        repeated = np.isin(_labels(pending["points"]), _labels(points))
        stalled = bool(np.isin(_labels(points), _labels(pending["points"])).all())
        kept = np.flatnonzero(~repeated)[-MAX_PENDING_SAMPLES:]
        samples = np.concatenate([pending["samples"][:, kept], samples], axis=1)
        points = np.concatenate([pending["points"][kept], points])
    block = _onto_grid(samples, points, shape)
    share = float(block.any(axis=0).mean())
    return (
        Centre(block, share >= FULL_GRIDDED_SHARE, stalled, {"samples": samples, "points": points}) if share else None
    )


def _labels(points: np.ndarray) -> np.ndarray:
    """One number for each position, to a twentieth of a cell."""
    return np.rint(points * 20) @ np.array([4096.0, 1.0])


def _onto_grid(samples: np.ndarray, points: np.ndarray, shape: Shape) -> np.ndarray:
    """The least-squares fit of a grid to the samples, where they determine it.

    To find where that is, a known white image within the field of view's circle goes through the same fit.
    """
    weights = nufft.density_weights(points, shape)
    kernel = nufft.toeplitz_kernel(points, shape, weights)
    y, x = np.ix_(*((np.arange(size) - size // 2) / size for size in shape))
    white = np.exp(2j * np.pi * np.random.RandomState(0).rand(*shape))
    probe = (to_image(white) * (y**2 + x**2 <= 0.25)).astype(np.complex64)
    peak = abs(samples).max()
    targets = [nufft.apply_toeplitz(probe[None], kernel), nufft.adjoint(samples / peak * weights, points, shape)]
    images = _conjugate_gradients(kernel, np.concatenate(targets))
    determined = uniform_filter(abs(to_kspace(images[0] - probe)) ** 2, 3) < _GRIDDING_ERROR
    # The fit is periodic and the spectrum is not, which spoils the rim.
    inner = (abs(y) <= 0.5 - _GRIDDING_MARGIN / BLOCK_SIDE) & (abs(x) <= 0.5 - _GRIDDING_MARGIN / BLOCK_SIDE)
    known = determined & inner
    # A poorly known middle still gives better provisional maps than none.
    known[tuple(_middle(size, _PROVISIONAL_SIDE) for size in shape)] = True
    return to_kspace(images[1:]) * known * peak


def _conjugate_gradients(kernel: np.ndarray, residual: np.ndarray) -> np.ndarray:
    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.vecdot(left, right).real.sum(axis=1)[:, None, None]

    images, direction, energy = np.zeros_like(residual), residual, dot(residual, residual)
    negligible = 1e-10 * energy + 1e-30
    for _ in range(_GRIDDING_STEPS):
        mapped = nufft.apply_toeplitz(direction, kernel) + 1e-3 * direction
        length = energy / (dot(direction, mapped) + negligible)
        images, residual = images + length * direction, residual - length * mapped
        energy, before = dot(residual, residual), energy
        direction = residual + energy / (before + negligible) * direction
    return images
