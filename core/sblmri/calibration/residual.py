"""What of a frame no image could explain through given maps.

When lines are whole, each column x of the image is a small problem of its own: d = A ρ, with A = F S the measured rows
of the FFT after the maps. The least-squares residual is noise, plus whatever is wrong with the maps. A few columns are
solved exactly, each also for a draw of unit noise, which shows how much noise that residual holds.
"""

from functools import lru_cache
from typing import NamedTuple, TypeGuard

import numpy as np
import scipy.linalg

from sblmri.calibration.coarse_grid import unit
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators.fourier import to_image

REGULARISATION = 3e-5
"""λ, where A has a norm of 1. Single precision needs it, and signal leaks into the residual by a quarter of it."""

MIN_FREEDOM = 1.0
"""With fewer degrees of freedom left in a column, as when the acceleration reaches the coil count, any maps fit."""


class Residual(NamedTuple):
    """For each column: the data's energy, the residual's, and that which unit noise would leave."""

    energy: np.ndarray
    left: np.ndarray
    freedom: np.ndarray

    @property
    def is_telling(self) -> bool:
        return bool(self.freedom.mean() >= MIN_FREEDOM)


def has_whole_lines(frame: KspaceMeasurements) -> TypeGuard[CartesianMeasurements]:
    """Lines that all lack the same end, as in an asymmetric echo, count as whole: that only blurs along x."""
    if not isinstance(frame, CartesianMeasurements) or not len(frame.lines):
        return False
    if frame.mask is None:
        return True
    measured = frame.mask[frame.lines]
    columns = np.flatnonzero(measured.any(axis=0))
    return bool(2 * len(columns) > measured.shape[1] and measured[:, columns[0] : columns[-1] + 1].all())


def peak_of(array: np.ndarray) -> float:
    """The largest real or imaginary part in size, and never so small that single precision cannot divide by it."""
    parts = np.ascontiguousarray(array).view(array.real.dtype)
    return max(float(parts.max()), -float(parts.min()), 1e-37)


def columns_of(kspace: np.ndarray) -> tuple[np.ndarray, float]:
    """(coil, line, x) after the inverse FFT along the readout, over the peak; and that peak."""
    peak = peak_of(kspace)
    return to_image(kspace * (1 / peak), (-1,)), peak


def spread_over(weights: np.ndarray, count: int) -> np.ndarray:
    """`count` columns, each standing for an equal share of `weights`."""
    cumulated = np.cumsum(weights, dtype=np.float64)
    return np.searchsorted(cumulated, cumulated[-1] * (np.arange(count) + 0.5) / count)


def residual(sets: list[np.ndarray], lines: np.ndarray, data: np.ndarray) -> Residual:
    """`sets` of maps are (coil, y, column), and `data` is (coil, line, column)."""
    coils, height, _ = sets[0].shape
    maps = np.concatenate([unit(part) for part in sets], axis=1).transpose(2, 0, 1)
    fourier = _roots(height)[np.outer(lines - height // 2, np.arange(height) - height // 2) % height]
    noise = _unit_noise(data.size).reshape(data.shape)
    targets = np.stack([data, noise]).transpose(3, 0, 1, 2).astype(np.complex64)
    solve = _among_samples if coils * len(lines) <= height else _among_pixels
    left = np.asarray(np.sum(abs(solve(maps, fourier, targets)) ** 2, axis=(2, 3)), np.float64)
    return Residual(np.sum(abs(data) ** 2, axis=(0, 1)).astype(np.float64), left[:, 0], left[:, 1])


def _among_samples(maps: np.ndarray, fourier: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """λ (A Aᴴ + λ)⁻¹ d, for (column, coil, y) maps and (column, target, coil, line) data."""
    fourier, residuals = np.tile(fourier, maps.shape[2] // fourier.shape[1]), []
    for sensitivities, data in zip(maps, targets, strict=True):
        encoding = (sensitivities[:, None] * fourier).reshape(-1, fourier.shape[1])
        gram = scipy.linalg.blas.cherk(1, encoding.T, trans=2, lower=1).T
        residuals.append(REGULARISATION * _solved(gram, data.reshape(len(data), -1)))
    return np.reshape(residuals, targets.shape)


def _among_pixels(maps: np.ndarray, fourier: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The same as d − A (Aᴴ A + λ)⁻¹ Aᴴ d, where Aᴴ A = Fᴴ F ∘ Sᴴ S."""
    height, residuals = fourier.shape[1], []
    spread = scipy.linalg.toeplitz(fourier[:, 0] @ fourier.conj())
    for sensitivities, data in zip(maps, targets, strict=True):
        seen = np.flatnonzero(sensitivities.any(axis=0))
        part, places = sensitivities[:, seen], seen % height
        normal, rows = part.conj().T @ part, fourier[:, places]
        normal *= spread if np.array_equal(places, np.arange(height)) else spread[places].take(places, axis=1)
        images = _solved(normal, np.sum(part.conj() * (data @ rows.conj()), axis=1))
        residuals.append(data - (part * images[:, None]) @ rows.T)
    return np.array(residuals)


def _solved(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(matrix + λ)⁻¹ for each row of `targets`, from the matrix's upper triangle, which is overwritten."""
    if not len(matrix):
        return targets
    matrix.flat[:: len(matrix) + 1] += REGULARISATION
    _, solutions, failed = scipy.linalg.lapack.cposv(matrix.T, targets.conj().T, lower=1, overwrite_a=1)
    return 0 * targets if failed else solutions.conj().T


@lru_cache(4)
def _roots(height: int) -> np.ndarray:
    return (np.exp(-2j * np.pi * np.arange(height) / height) / np.sqrt(height)).astype(np.complex64)


@lru_cache(8)
def _unit_noise(count: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.RandomState(0).rand(count))
