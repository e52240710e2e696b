"""The Fourier transform off the grid, and trajectories to sample it on.

    y(k) = Σ_n image[n] · exp(−2πi k · (n − N // 2) / N) / √(height · width)

which equals `fourier.to_kspace` where k is whole. A trajectory is (sample, 2), as (ky, kx) in cycles per field
of view. The sum is periodic in k and a real spectrum is not, so samples beyond ±N / 2 are left out: they read as zero
and add nothing. Every transform runs on one thread, which makes its bits the same on every run.
"""

import math
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from sblmri.data.errors import import_extra

Shape = tuple[int, int]

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
SPIRAL_TURNS = 4

_TOLERANCE = 1e-4
_GRID_OVERSAMPLING = 1.25


def in_band(trajectory: np.ndarray, shape: Shape) -> np.ndarray:
    """Which samples an image of this shape can represent, allowing for rounding at the band's edge."""
    return (abs(trajectory[:, 0]) <= shape[0] / 2 + 1e-3) & (abs(trajectory[:, 1]) <= shape[1] / 2 + 1e-3)


def forward(images: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """(..., y, x) images to complex64 (..., sample) k-space."""
    *stack, height, width = images.shape
    inside = in_band(trajectory, (height, width))
    kspace = np.zeros((math.prod(stack), len(trajectory)), np.complex64)
    if inside.any():
        plan = _plan(2, (height, width), trajectory[inside], len(kspace))
        flat, peak = _unit_peak(images.reshape(-1, height, width))
        kspace[:, inside] = plan.execute(flat) * np.float32(peak / math.sqrt(height * width))
    return kspace.reshape(*stack, len(trajectory))


def adjoint(kspace: np.ndarray, trajectory: np.ndarray, shape: Shape) -> np.ndarray:
    """(..., sample) k-space to complex64 (..., y, x) images. Times `density_weights` first, it is gridding."""
    stack, inside = kspace.shape[:-1], in_band(trajectory, shape)
    if not inside.any():
        return np.zeros((*stack, *shape), np.complex64)
    flat, peak = _unit_peak(kspace.reshape(-1, len(trajectory))[:, inside])
    images = _plan(1, shape, trajectory[inside], len(flat)).execute(flat)
    images *= np.float32(peak / math.sqrt(math.prod(shape)))
    return images.reshape(*stack, *shape)


def toeplitz_kernel(trajectory: np.ndarray, shape: Shape, weights: np.ndarray | None = None) -> np.ndarray:
    """The float32 (2 · height, 2 · width) kernel with which `apply_toeplitz` is adjoint(weights · forward(image)).

    That operator is a convolution with the point-spread function, and the kernel is its spectrum, in the FFT's own
    order (zero frequency first). Its mean is the operator's diagonal. Single values may be negative.
    """
    height, width = shape
    weights = np.ones(len(trajectory), np.float32) if weights is None else weights
    # The point-spread function is Hermitian, so the offsets 0 ≤ x < width determine it; the phase ramp selects them.
    ramp = np.exp(2j * np.pi * (width // 2 / width) * trajectory[:, 1].astype(np.float64))
    spread = adjoint(weights * ramp, trajectory * np.array([2, 1]), (2 * height, width))
    spread[0] = 0  # No two pixels are a whole height apart.
    kernel = scipy.fft.hfft2(scipy.fft.ifftshift(spread, 0), (2 * height, 2 * width))
    return kernel * np.float32(math.sqrt(2 / (height * width)))


def apply_toeplitz(images: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Pad (..., y, x) images to the kernel's size, multiply their spectrum by it, and crop."""
    height, width = images.shape[-2:]
    spectrum = scipy.fft.fft(scipy.fft.fft(images, 2 * height, axis=-2), 2 * width, overwrite_x=True)
    spectrum *= kernel
    return scipy.fft.ifft(scipy.fft.ifft(spectrum, overwrite_x=True)[..., :width], axis=-2)[..., :height, :]


def density_weights(trajectory: np.ndarray, shape: Shape, rounds: int = 12) -> np.ndarray:
    """The area of k-space that each sample stands for, in grid cells: float32, and zero beyond the band.

    Pipe and Menon's iteration w ← w / (w ∗ kernel), with a quadratic B-spline applied twice as the kernel. A full
    grid gets ones. Where samples are sparser than the grid, a weight stops growing at about 3.

    Gridding in one pass needs all the `rounds`. To weight an iterative fit, two do as well.
    """
    inside = in_band(trajectory, shape)
    weights = np.zeros(len(trajectory), np.float32)
    spread = _spline_matrix(trajectory.compress(inside, axis=0), shape)
    gather, found = spread.T, np.ones(spread.shape[0], np.float32)
    for _ in range(rounds):
        found /= spread @ (gather @ found)
    weights[inside] = found
    return weights


def golden_angle_radial(shape: Shape, spokes: int, first: int = 0) -> np.ndarray:
    """Spokes number `first` onwards, 111.25° apart, of 2 · max(shape) samples each, one spoke after another.

    Pass the count of spokes so far as `first` to continue a scan. π / 2 · max(shape) spokes sample an image fully.
    """
    radius = np.arange(-max(shape), max(shape)) / max(shape)
    return _on_band(np.outer(_golden_directions(first, spokes, math.pi / GOLDEN_RATIO), radius), shape)


def golden_angle_spiral(shape: Shape, arms: int, first: int = 0) -> np.ndarray:
    """Arms number `first` onwards, 137.5° apart, of 6 · max(shape) samples each, from the centre outwards.

    The radius grows with the square of the angle, so the centre is the densest part. max(shape) / 4 arms sample an
    image fully.
    """
    progress = np.linspace(0, 1, 6 * max(shape), endpoint=False) ** 0.4  # Close to a constant speed along the arm.
    arm = progress**2 * np.exp(2j * np.pi * SPIRAL_TURNS * progress)
    return _on_band(np.outer(_golden_directions(first, arms, 2 * math.pi / GOLDEN_RATIO**2), arm), shape)


def _golden_directions(first: int, count: int, angle: float) -> np.ndarray:
    return np.exp(1j * angle * np.arange(first, first + count))


def _on_band(points: np.ndarray, shape: Shape) -> np.ndarray:
    """Points x + iy of the unit disc, stretched to the ellipse that fills the band."""
    return (np.column_stack([points.imag.ravel(), points.real.ravel()]) * np.array(shape) / 2).astype(np.float32)


def _plan(kind: int, shape: Shape, trajectory: np.ndarray, transforms: int) -> Any:
    finufft = import_extra("finufft", "noncartesian")
    options = {"nthreads": 1, "upsampfac": _GRID_OVERSAMPLING, "dtype": "complex64"}
    plan = finufft.Plan(kind, tuple(shape), transforms, _TOLERANCE, 1 if kind == 1 else -1, **options)
    plan.setpts(*(np.ascontiguousarray(trajectory[:, i] * (2 * np.pi / n), np.float32) for i, n in enumerate(shape)))
    return plan


def _unit_peak(array: np.ndarray) -> tuple[np.ndarray, float]:
    """A C-ordered complex64 copy that peaks at one, and the peak: sums of it cannot leave single precision."""
    peak = float(abs(array).max()) or 1.0
    return np.ascontiguousarray(array * (1 / peak), np.complex64), peak


def _spline_matrix(trajectory: np.ndarray, shape: Shape) -> scipy.sparse.csr_array:
    """(sample, grid point) quadratic B-spline weights on the periodic grid. Each row sums to one."""
    taps, points = [], []
    for positions, size in zip(trajectory.T, shape, strict=True):
        nearest = np.rint(positions)
        offset = (positions - nearest).astype(np.float32)
        taps.append([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2])
        cells, wrapped = nearest.astype(np.intp) + size, np.arange(-1, 2 * size + 2, dtype=np.int32) % size
        points.append([wrapped[tap:].take(cells) for tap in range(3)])
    values, columns = (np.empty((len(trajectory), 3, 3), dtype) for dtype in (np.float32, np.int32))
    for y, x in np.ndindex(3, 3):
        np.multiply(taps[0][y], taps[1][x], out=values[:, y, x])
        np.add(points[0][y] * shape[1], points[1][x], out=columns[:, y, x])
    starts = np.arange(0, values.size + 1, 9, dtype=np.int32)
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(trajectory), math.prod(shape)))
