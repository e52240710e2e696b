"""The passes over pixels that take the model's time, in plain NumPy. `compiled.backend` has their fast twins.

Complex images are laid out as float32 *planes* (plane, y, x): each set of coil maps has one image, and each image a
real and an imaginary plane. Rows are padded with zeros to a multiple of `LANES`. Variances are kept for *cells* of
2×2 wavelet coefficients, as (plane, band, y, x).
"""

import math
from collections.abc import Sequence
from ctypes import addressof, c_char
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from sblmri.data.settings import Settings
from sblmri.operators import nufft
from sblmri.operators.encoding import Encoding
from sblmri.operators.undecimated import UndecimatedWavelets
from sblmri.solvers.tracking import prior

LANES = 16
DERIVATIVE = (1 / 12, -2 / 3, 0, 2 / 3, -1 / 12)

WARP_RADIUS = 4.5
MAX_SHIFT = 8
"""Pixels: the reach of the windowed sinc that interpolates, and the most that tissue is moved in one frame."""


def padded(width: int) -> int:
    return -(-width // LANES) * LANES


def aligned_empty(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.empty(size + LANES, np.float32)
    start = -addressof(c_char.from_buffer(memory.data)) // 4 % LANES
    return memory[start : start + size].reshape(shape)


def to_planes(images: np.ndarray) -> np.ndarray:
    """From complex (set, y, x)."""
    sets, height, width = images.shape
    planes = aligned_empty(2 * sets, height, padded(width))
    planes[..., width:] = 0
    planes[0::2, :, :width], planes[1::2, :, :width] = images.real, images.imag
    return planes


def to_complex(planes: np.ndarray, width: int) -> np.ndarray:
    images = np.empty((len(planes) // 2, planes.shape[1], width), np.complex64)
    images.real, images.imag = planes[0::2, :, :width], planes[1::2, :, :width]
    return images


def inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real)


def complex_inner(first: np.ndarray, second: np.ndarray) -> complex:
    """The inner product of two planes as the complex images that they stand for."""
    crossed = sum(inner(first[p], second[p + 1]) - inner(first[p + 1], second[p]) for p in range(0, len(first), 2))
    return complex(inner(first, second), crossed)


def turned(planes: np.ndarray, turn: complex) -> np.ndarray:
    """Planes times a complex number."""
    matrix = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]], np.float32)
    return (matrix @ planes.reshape(len(planes) // 2, 2, -1)).reshape(planes.shape)


class Search(NamedTuple):
    """The vectors of conjugate gradients, all planes. `dual` is G⁻¹ `mean`, and so is the direction's."""

    mean: np.ndarray
    dual: np.ndarray
    residual: np.ndarray
    direction: np.ndarray
    dual_direction: np.ndarray
    mapped_direction: np.ndarray


class Backend:
    """For the images of one sequence. `threads` is of no use to NumPy."""

    def __init__(self, settings: Settings, threads: int | None = None) -> None:
        self.height, self.width = settings.shape
        self.pooled_rows = max(2, max(settings.shape) // 32)
        self.wavelets = _wavelets((self.height, padded(self.width)), settings.wavelet, settings.levels)

    def twin(self, encoding: Encoding, maps: np.ndarray, layouts: dict[str, np.ndarray]) -> Any:
        """A quicker `FrameEncoding` for this encoding and these maps, if the backend has one."""
        return None

    def density_weights(self, trajectory: np.ndarray, shape: nufft.Shape, iterations: int) -> np.ndarray:
        return nufft.density_weights(trajectory, shape, iterations)

    def energies(self, image: np.ndarray, spread: float) -> np.ndarray:
        """Each cell's mean square, on an orthonormal transform's scale. The share `spread` goes to each neighbour."""
        squares = np.pad(self.wavelets.forward(image) ** 2, ((0, 0), (0, 0), (0, self.height % 2), (0, 0)), "edge")
        cells = sum(squares[..., y::2, x::2] for y in (0, 1) for x in (0, 1)) / (
            4 * self.wavelets.shares[:, None, None]
        )
        for axis in (-2, -1):
            cells = correlate1d(cells, [spread, 1 - 2 * spread, spread], axis, mode="nearest")
        return cells

    def shrink(self, gains: np.ndarray, image: np.ndarray) -> np.ndarray:
        """G image = Wᵀ g W image, with a gain g for each cell."""
        return self.wavelets.adjoint(self._of_coefficients(gains) * self.wavelets.forward(image))

    def analysed(self, image: np.ndarray) -> np.ndarray:
        """W image, as (plane, band, y, x)."""
        return self.wavelets.forward(image)

    def synthesised(self, coefficients: np.ndarray) -> np.ndarray:
        return self.wavelets.adjoint(coefficients)

    def accumulate(self, total: np.ndarray, own: np.ndarray | None, other: np.ndarray, gains: np.ndarray) -> None:
        """total ← own · (total + gains · other), for coefficients and their cells' factors. `own` may be left out."""
        total += self._of_coefficients(gains) * other
        total *= 1 if own is None else self._of_coefficients(own)

    def _of_coefficients(self, cells: np.ndarray) -> np.ndarray:
        return cells.repeat(2, axis=-2).repeat(2, axis=-1)[..., : self.height, :]

    def advance(
        self, search: Search, shrunk: np.ndarray, mapped: np.ndarray, steps: tuple[float, float, float]
    ) -> None:
        """One step of conjugate gradients on AᴴA + s(G⁻¹ − I), given G and AᴴAG of the residual, and (α, β, s).

        With β = 0, the directions need not have been set.
        """
        alpha, beta, s = steps
        mean, dual, residual, direction, dual_direction, mapped_direction = search
        for old, new in zip(search[3:], (shrunk, residual, mapped + s * (residual - shrunk)), strict=True):
            old[:] = new + beta * old if beta else new
        mean += alpha * direction
        dual += alpha * dual_direction
        residual -= alpha * mapped_direction

    def blend(self, images: Sequence[np.ndarray], weights: Sequence[float] | np.ndarray) -> np.ndarray:
        """A weighted sum of planes, or of complex images."""
        return np.asarray(sum(np.float32(weight) * image for weight, image in zip(weights, images, strict=True)))

    def inners(self, image: np.ndarray, others: Sequence[np.ndarray]) -> list[float]:
        """The inner products of planes with each of some others."""
        return [float(np.vecdot(image, other).sum(dtype=np.float64)) for other in others]

    def gains(self, variances: np.ndarray, noise: float) -> np.ndarray:
        return prior.gain(variances, np.float32(noise))

    def posterior_variances(self, variances: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """Φ = g τ, with a τ for each band."""
        return prior.gain(variances, noises[:, None, None]) * noises[:, None, None]

    def mixed(
        self, first: np.ndarray, second: np.ndarray, weights: tuple[float, float], offset: float = 0, least: float = 0
    ) -> np.ndarray:
        """A weighted sum of two arrays of cells, where it is above `least`, plus an offset."""
        return prior.on_support(weights[0] * first + weights[1] * second, np.float32(least)) + np.float32(offset)

    def learned_variances(
        self, energies: np.ndarray, expected: np.ndarray, inherited: np.ndarray, constants: prior.Constants
    ) -> np.ndarray:
        return prior.learned_variance(energies, expected, inherited, constants)

    def without_phase(self, images: np.ndarray, phase: np.ndarray) -> np.ndarray:
        return to_planes(images * to_complex(phase, self.width).conj())

    def with_phase(self, image: np.ndarray, phase: np.ndarray) -> np.ndarray:
        return to_complex(image, self.width) * to_complex(phase, self.width)

    def unit_phase(self, field: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Complex `field` (set, y, x) at unit magnitude where `seen`, and zero elsewhere, as planes."""
        field = field + np.float32(1e-15)
        return to_planes(field / abs(field) * seen)

    def regressors(self, image: np.ndarray) -> np.ndarray:
        """(4, plane, y, x): how the image changes as it moves along y, moves along x, brightens, and turns in phase."""
        images = to_complex(image, self.width)
        slopes = [correlate1d(images, DERIVATIVE, axis, mode="nearest") for axis in (-2, -1)]
        return np.stack([to_planes(change) for change in (*slopes, images, 1j * images)])

    def products(self, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """(set, first, second, block, x): the real inner products of two stacks, over `pooled_rows` rows at a time."""
        each = firsts[:, None] * seconds
        sums = np.add.reduceat(each[:, :, 0::2] + each[:, :, 1::2], np.arange(0, self.height, self.pooled_rows), axis=3)
        return np.moveaxis(sums, 2, 0)

    def solve(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Positive definite systems (set, row, column, …), for the right sides (set, row, …)."""
        solved = np.linalg.solve(np.moveaxis(matrices, (1, 2), (-2, -1)), np.moveaxis(vectors, 1, -1)[..., None])
        return np.moveaxis(solved[..., 0], -1, 1)

    def interpolated(self, bumps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Fields (set, member, y, x) from their `rows` (set, member, knot, x), and each knot's weights along y."""
        return bumps.T @ rows

    def combine(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum of a stack of planes, each weighted by its field (set, member, y, x)."""
        return np.einsum("kpyx,pkyx->pyx", stack, weights.repeat(2, axis=0))

    def warp(self, image: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """image(y + u, x + v), for `flow` (set, u or v, y, x): first along y, then along x."""
        images = to_complex(image, self.width)
        for axis in (1, 2):
            shift = flow[:, axis - 1, :, : self.width].clip(-MAX_SHIFT, MAX_SHIFT)
            shift = np.floor(shift) + (shift - np.floor(shift)).clip(1e-4, 1 - 1e-4)
            here, total, norm = np.arange(images.shape[axis]), 0j, 0.0
            for node in range(int(shift.min() - WARP_RADIUS), int(shift.max() + WARP_RADIUS) + 1):
                # sinc(d) is (−1)^node / d, but for a factor that the norm takes out.
                weight = (-1) ** node * np.maximum(1 - ((shift - node) / WARP_RADIUS) ** 2, 0) ** 2 / (shift - node)
                total, norm = total + weight * images.take(here + node, axis, mode="clip"), norm + weight
            images = np.asarray(total / norm)
        return to_planes(images)


_wavelets = lru_cache(maxsize=16)(UndecimatedWavelets)
