"""How well maps fit a frame: what no image could explain through them, and how much of that is noise.

When lines are whole, each column x of the image is a small problem of its own: d = A ρ, with A = F S the measured rows
of the FFT after the maps. The least-squares residual is noise, plus whatever is wrong with the maps. A few columns are
solved exactly, each also for a draw of unit noise, which shows how much noise that residual holds.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sblmri.calibration.coarse_grid import peak_of, unit
from sblmri.calibration.noise import noise_variance
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.operators.encoding import Encoding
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


def whole_lines(encoding: Encoding) -> np.ndarray | None:
    """The frame's lines, if they are whole. They count as whole if all lack the same end: that only blurs along x."""
    if encoding.lines is None or not len(encoding.lines):
        return None
    if encoding.has_whole_lines:
        return encoding.lines
    measured = encoding.measured
    columns = np.flatnonzero(measured.any(axis=0))
    is_whole = 2 * len(columns) > measured.shape[1] and measured[:, columns[0] : columns[-1] + 1].all()
    return encoding.lines if is_whole else None


def has_whole_lines(encoding: Encoding) -> bool:
    return whole_lines(encoding) is not None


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


def unexplained_share(
    sets: list[np.ndarray], encoding: Encoding, noise_variance: float, parameters: CalibrationParameters
) -> float:
    """The share of the central lines' energy, beyond noise, that no image explains. Zero if that cannot be told."""
    found = _at_centre(sets, encoding, lines=8, columns=4)
    if found is None:
        return 0.0
    return max(
        float(np.mean((found.left - parameters.noise_margin * noise_variance * found.freedom) / found.energy)), 0.0
    )


def mean_misfit(sets: list[np.ndarray], encoding: Encoding) -> float | None:
    """The central lines' residual energy for each degree of freedom, by which two models can be compared."""
    found = _at_centre(sets, encoding, lines=12, columns=16)
    return float(found.left.sum() / found.freedom.sum()) if found and found.is_telling else None


def noise_share(
    sets: list[np.ndarray], encoding: Encoding, parameters: CalibrationParameters, lines: int = 12
) -> float:
    """How much of `noise_variance`'s bound is noise. The bound is cheap, and follows the data's scale between renewals.

    Noise is the residual of the outermost lines, where errors of the maps meet the least signal.
    """
    kspace, rows = encoding.frame.kspace, whole_lines(encoding)
    if len(kspace) == 1 or rows is None:
        return 1.0
    (height, width), bound = encoding.shape, noise_variance(encoding, parameters)
    outermost = np.s_[:lines] if rows[0] + rows[-1] < height else np.s_[-lines:]
    found = _residual(sets, kspace[:, outermost], rows[outermost], min(width, 16), evenly=True)
    measured = 1 if encoding.has_whole_lines else encoding.measured.mean()
    if not (bound and found and found.is_telling):
        return 1.0
    return float(min(found.left.sum() / found.freedom.sum() / measured / bound, 1.0))


def _at_centre(sets: list[np.ndarray], encoding: Encoding, lines: int, columns: int) -> Residual | None:
    kspace, rows = encoding.frame.kspace, whole_lines(encoding)
    if len(kspace) == 1 or rows is None:
        return None
    nearest = np.sort(np.argsort(abs(rows - sets[0].shape[1] // 2), kind="stable")[:lines])
    return _residual(sets, kspace[:, nearest], rows[nearest], columns, evenly=False)


def _residual(
    sets: list[np.ndarray], kspace: np.ndarray, lines: np.ndarray, count: int, evenly: bool
) -> Residual | None:
    """In the frame's own units, for `count` columns that are spread `evenly`, or as the signal is."""
    data, peak = columns_of(kspace)
    energy = np.sum(data.real**2 + data.imag**2, axis=(0, 1))
    if not energy.any():
        return None
    columns = spread_over(np.ones(len(energy)) if evenly else energy, count)
    picked = [maps.take(columns, axis=2) for maps in sets]
    found = residual([maps * (1 / peak_of(maps)) for maps in picked], lines, data[..., columns])
    return Residual(found.energy * peak**2, found.left * peak**2, found.freedom)
