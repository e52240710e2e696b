"""The calibration region (ACS): a block (coil, y, x) of central k-space, which is zero where nothing is known.

ESPIRiT rests on relations between neighbouring samples, which hold only within one image. A frame that has a full
centre is such an image. Interleaved frames are averaged, line by line: the mean of a moving object is an image too, as
long as all lines see the same mean. A plain mean leaves ghosts, since each line begins and ends at another time. The
weights t³ (T + 1 − t)² for frames t = 1 … T fade in and out, which cancels them, and hides first frames that are far
from the steady state. They need only three running means, under the weights t³, t⁴ and t⁵.

Samples off the grid are pooled, and a grid is fitted to them.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from sblmri.calibration.coarse_grid import known_in
from sblmri.calibration.espirit import kernel_side
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.operators import nufft
from sblmri.operators.encoding import Encoding
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.operators.nufft import Shape

FULL_CENTRE_SIDE = 6
"""A centre is full once it has the disc within this square. Scattered masks often lack the corners.

Along a thin volume's short axis it is less, or else partial Fourier would leave the centre open."""
MAX_POOLED_SAMPLES = 2**14


@dataclass(frozen=True, eq=False, kw_only=True)
class RunningMean:
    """The `means` (3, coil, y, x) of this many `frames` under the weights t³, t⁴ and t⁵, and those `weights`' sums."""

    frames: int
    means: np.ndarray
    weights: np.ndarray

    @property
    def block(self) -> np.ndarray:
        """The mean under the weights that fade in and out."""
        end, (first, *others) = float(self.frames + 1), self.means
        terms = self.weights * np.array([end**2, -2 * end, 1])[:, None, None]
        shares = (terms[1:, None] / np.maximum(terms.sum(axis=0), 1)).astype(np.float32)
        return first + (shares * (others - first)).sum(axis=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pool:
    """What frames without a full centre add up to: a `mean` on the grid, or `samples` at `points` off it.

    Gridding is slow, so after the first block it waits for as many samples as seem `ample`.
    """

    mean: RunningMean | None = None
    samples: np.ndarray | None = None
    points: np.ndarray | None = None
    ample: float | None = None


class Acs(NamedTuple):
    """The block so far, and the pool to carry to the next frame.

    `full`: its middle has no gaps. `stalled`: the last frame only repeated positions. `complete`: it is full, or usable
    and as full as it will get. `averaged`: it is the mean of interleaved frames, and goes on improving once it is full.
    """

    block: np.ndarray
    full: bool
    stalled: bool
    complete: bool
    averaged: bool
    pool: Pool


def gather_acs(pool: Pool, encoding: Encoding, parameters: CalibrationParameters) -> Acs | None:
    """Add a frame to the pool. None if it holds nothing near the centre; exact zeros count as nothing."""
    shape, kspace = encoding.shape, encoding.frame.kspace
    if encoding.lines is not None:
        return _from_lines(pool, _block_of(shape, kspace, encoding.lines, parameters), parameters)
    return _from_points(_block_shape(shape, parameters), pool, kspace, encoding.positions, parameters)


def lacks_centre(known: np.ndarray) -> bool:
    """Whether a centred (y, x) mask has gaps in its middle."""
    return not known[_core(known.shape)].all()


def is_usable(block: np.ndarray, parameters: CalibrationParameters) -> bool:
    """Whether a block has enough neighbouring samples for ESPIRiT."""
    return kernel_side(block[None], parameters) > 1


def calibration_block(shape: Shape, calibration: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    """The block of a centred (coil, y, x) array that is no larger than the image."""
    block = np.zeros((len(calibration), *_block_shape(shape, parameters)), np.complex64)
    common = np.minimum(block.shape[1:], calibration.shape[1:])
    block[:, *map(middle, block.shape[1:], common)] = calibration[:, *map(middle, calibration.shape[1:], common)]
    return block


def with_block(mean: RunningMean | None, block: np.ndarray) -> RunningMean:
    """Add the next frame to a mean."""
    time, known = mean.frames + 1 if mean else 1, known_in(block)
    powers, rows = float(time) ** np.arange(3, 6), np.flatnonzero(known.any(axis=1))
    added = np.multiply.outer(powers, known)
    weights = mean.weights + added if mean else added
    means = mean.means.copy() if mean else np.zeros((3, *block.shape), np.complex64)
    steps = (added[:, None, rows] / np.maximum(weights[:, None, rows], 1)).astype(np.float32)
    held = means.take(rows, axis=2)
    means[:, :, rows] = held + steps * (block.take(rows, axis=1) - held)
    return RunningMean(frames=time, means=means, weights=weights)


def _block_shape(shape: Shape, parameters: CalibrationParameters) -> Shape:
    return min(shape[0], parameters.acs_side), min(shape[1], parameters.acs_side)


def _block_of(shape: Shape, kspace: np.ndarray, lines: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    rows, columns = (middle(size, parameters.acs_side) for size in shape)
    first, last = np.searchsorted(lines, [rows.start, rows.stop])
    block = np.zeros((len(kspace), *_block_shape(shape, parameters)), np.complex64)
    block[:, lines[first:last] - rows.start] = kspace[:, first:last, columns]
    return block


def _from_lines(pool: Pool, block: np.ndarray, parameters: CalibrationParameters) -> Acs | None:
    known, core = known_in(block), _core(block.shape[1:])
    if not known.any():
        return None
    # Scattered samples with a small centre do better in the mean, although each frame has that centre.
    if known[core].all() and (
        known[core.any(axis=1)].all() or kernel_side(block[None], parameters) == parameters.kernel_sides[0]
    ):
        return Acs(block, full=True, stalled=False, complete=True, averaged=False, pool=pool)
    mean, stalled = with_block(pool.mean, block), bool(pool.mean and pool.mean.weights[0][known].all())
    block, full = mean.block, not lacks_centre(mean.weights[0] > 0)
    return Acs(
        block, full, stalled, full or (stalled and is_usable(block, parameters)), averaged=True, pool=Pool(mean=mean)
    )


@lru_cache(4)
def _core(shape: tuple[int, ...]) -> np.ndarray:
    y, x = np.ix_(*(np.arange(size) - size // 2 for size in shape))
    down, across = (np.clip(size // 5, 1, FULL_CENTRE_SIDE // 2) for size in shape)
    return ((y * across) ** 2 + (x * down) ** 2 <= (down * across) ** 2) & (y < down) & (x < across)


def _from_points(
    shape: Shape, before: Pool, kspace: np.ndarray, trajectory: np.ndarray, parameters: CalibrationParameters
) -> Acs | None:
    near = np.flatnonzero(nufft.in_band(trajectory, shape))
    near = near[known_in(kspace.take(near, axis=1)[:, None])[0]]
    if not len(near):
        return None
    samples, points, stalled = kspace.take(near, axis=1), trajectory[near], False
    if before.samples is not None and before.points is not None:
        earlier, present = _labels(before.points), _labels(points)
        stalled = bool(np.isin(present, earlier).all())
        kept = np.flatnonzero(~np.isin(earlier, present))[-MAX_POOLED_SAMPLES:]
        samples = np.concatenate([before.samples.take(kept, axis=1), samples], axis=1)
        points = np.concatenate([before.points[kept], points])
    pool = replace(before, samples=samples, points=points)
    if not stalled and len(points) < min(before.ample or 0, MAX_POOLED_SAMPLES):
        nothing = np.zeros((len(samples), *shape), np.complex64)
        return Acs(nothing, full=False, stalled=False, complete=False, averaged=False, pool=pool)
    block = onto_grid(samples, points, shape, parameters)
    known, wanted = np.count_nonzero(known_in(block)), parameters.full_gridded_share * block[0].size
    full = bool(known >= (min(wanted, parameters.first_gridded_samples) if before.ample is None else wanted))
    if complete := full or (stalled and is_usable(block, parameters)):
        # The area that is covered grows with the square of the readouts.
        pool = Pool(ample=float(0.9 * len(points) * (wanted / max(known, 1)) ** 0.5))
    return Acs(block, full, stalled, complete, averaged=False, pool=pool)


def _labels(points: np.ndarray) -> np.ndarray:
    """One number for each position, to a twentieth of a cell."""
    return np.rint(points * 20) @ np.array([4096.0, 1.0])


def middle(size: int, side: int) -> slice:
    """The `side` samples round the centre of an axis, or all of them."""
    side = min(side, size)
    return slice(size // 2 - side // 2, size // 2 - side // 2 + side)


def onto_grid(samples: np.ndarray, points: np.ndarray, shape: Shape, parameters: CalibrationParameters) -> np.ndarray:
    """The least-squares fit of a grid to the samples, where they determine it.

    To find where that is, a known white image within the field of view's circle goes through the same fit.
    """
    weights = nufft.density_weights(points, shape, rounds=2)
    kernel = nufft.toeplitz_kernel(points, shape, weights)
    y, x = np.ix_(*((np.arange(size) - size // 2) / size for size in shape))
    white = np.exp(2j * np.pi * np.random.RandomState(0).rand(*shape))
    probe = (to_image(white) * (y**2 + x**2 <= 0.25)).astype(np.complex64)
    peak = abs(samples).max()
    targets = [nufft.apply_toeplitz(probe[None], kernel), nufft.adjoint(samples / peak * weights, points, shape)]
    images = _conjugate_gradients(kernel, np.concatenate(targets), parameters)
    determined = uniform_filter(abs(to_kspace(images[0] - probe)) ** 2, 3) < parameters.gridding_error
    # The fit is periodic and the spectrum is not, which spoils the rim.
    inner = (abs(y) <= 0.5 - parameters.gridding_margin) & (abs(x) <= 0.5 - parameters.gridding_margin)
    known = determined & inner
    # A poorly known middle still gives better provisional maps than none.
    known[tuple(middle(size, parameters.provisional_side) for size in shape)] = True
    return to_kspace(images[1:]) * known * peak


def _conjugate_gradients(kernel: np.ndarray, residual: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.vecdot(left, right).real.sum(axis=1)[:, None, None]

    images, direction, energy = np.zeros_like(residual), residual, dot(residual, residual)
    negligible = 1e-10 * energy + 1e-30
    for _ in range(parameters.gridding_steps):
        mapped = nufft.apply_toeplitz(direction, kernel) + 1e-3 * direction
        length = energy / (dot(direction, mapped) + negligible)
        images, residual = images + length * direction, residual - length * mapped
        energy, before = dot(residual, residual), energy
        direction = residual + energy / (before + negligible) * direction
    return images
