"""Holding maps to the frames themselves: how much they leave unexplained, and how much noise there is."""

import numpy as np

from sblmri.calibration.residual import Residual, columns_of, has_whole_lines, peak_of, residual, spread_over
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements

_LINES = 8
_CHECKED_COLUMNS = 6
_NOISE_COLUMNS = 32
_NOISE_MARGIN = 2
"""Noise may exceed its estimate by this much, since it varies, and may be correlated between the coils."""


def unexplained_share(sets: list[np.ndarray], frame: KspaceMeasurements, noise_variance: float) -> float:
    """The share of the central lines' energy, beyond noise, that no image explains. Zero if that cannot be told."""
    if not (isinstance(frame, CartesianMeasurements) and _can_tell(frame)):
        return 0.0
    nearest = np.sort(np.argsort(abs(frame.lines - sets[0].shape[1] // 2), kind="stable")[:_LINES])
    data, peak = columns_of(frame.kspace[:, nearest])
    energy = np.sum(data.real**2 + data.imag**2, axis=(0, 1))
    if not energy.any():
        return 0.0
    found = _residual(sets, frame.lines[nearest], data, spread_over(energy, _CHECKED_COLUMNS))
    beyond = found.left - _NOISE_MARGIN * noise_variance / peak**2 * found.freedom
    return max(float(np.mean(beyond / found.energy)), 0.0)


def residual_noise_variance(sets: list[np.ndarray], frame: KspaceMeasurements) -> float | None:
    """E|noise|² of one sample, from the outermost lines, where errors of the maps meet the least signal."""
    if not (isinstance(frame, CartesianMeasurements) and _can_tell(frame)):
        return None
    _, height, width = sets[0].shape
    outermost = np.s_[: 2 * _LINES] if frame.lines[0] + frame.lines[-1] < height else np.s_[-2 * _LINES :]
    data, peak = columns_of(frame.kspace[:, outermost])
    found = _residual(sets, frame.lines[outermost], data, spread_over(np.ones(width), min(width, _NOISE_COLUMNS)))
    measured = 1 if frame.mask is None else frame.mask[frame.lines].mean()
    return float(found.left.sum() / found.freedom.sum() / measured) * peak**2 if found.is_telling else None


def _can_tell(frame: CartesianMeasurements) -> bool:
    return len(frame.kspace) > 1 and has_whole_lines(frame)


def _residual(sets: list[np.ndarray], lines: np.ndarray, data: np.ndarray, columns: np.ndarray) -> Residual:
    picked = [maps[..., columns] for maps in sets]
    return residual([maps * (1 / peak_of(maps)) for maps in picked], lines, data[..., columns])
