"""Holding maps to the frames themselves: how much they leave unexplained, and how much noise there is."""

from collections.abc import Mapping

import numpy as np

from sblmri.calibration.noise_level import noise_variance
from sblmri.calibration.residual import Residual, columns_of, has_whole_lines, peak_of, residual, spread_over
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators.nufft import Shape

_NOISE_MARGIN = 2
"""Noise may exceed its estimate by this much, since it varies, and may be correlated between the coils."""


def sets_of(model: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    return [model[name] for name in ("maps", "second_maps") if name in model]


def mixing_of(model: Mapping[str, np.ndarray]) -> np.ndarray:
    """From the coils as they are measured to the virtual ones."""
    return model["compression"] @ model["whitening"] if "whitening" in model else model["compression"]


def unexplained_share(sets: list[np.ndarray], frame: KspaceMeasurements, noise_variance: float) -> float:
    """The share of the central lines' energy, beyond noise, that no image explains. Zero if that cannot be told."""
    found = _at_centre(sets, frame, lines=8, columns=4)
    if found is None:
        return 0.0
    return max(float(np.mean((found.left - _NOISE_MARGIN * noise_variance * found.freedom) / found.energy)), 0.0)


def mean_misfit(sets: list[np.ndarray], frame: KspaceMeasurements) -> float | None:
    """The central lines' residual energy for each degree of freedom, by which two models can be compared."""
    found = _at_centre(sets, frame, lines=12, columns=16)
    return float(found.left.sum() / found.freedom.sum()) if found and found.is_telling else None


def noise_share(shape: Shape, sets: list[np.ndarray], frame: KspaceMeasurements, lines: int = 12) -> np.ndarray:
    """How much of `noise_variance`'s bound is noise. The bound is cheap, and follows the data's scale between renewals.

    Noise is the residual of the outermost lines, where errors of the maps meet the least signal.
    """
    if len(frame.kspace) == 1 or not has_whole_lines(frame):
        return np.asarray(1.0)
    (height, width), bound = shape, noise_variance(shape, frame)
    outermost = np.s_[:lines] if frame.lines[0] + frame.lines[-1] < height else np.s_[-lines:]
    found = _residual(sets, frame, outermost, min(width, 16), evenly=True)
    measured = 1 if frame.mask is None else frame.mask[frame.lines].mean()
    if not (bound and found and found.is_telling):
        return np.asarray(1.0)
    return np.asarray(min(found.left.sum() / found.freedom.sum() / measured / bound, 1.0))


def _at_centre(sets: list[np.ndarray], frame: KspaceMeasurements, lines: int, columns: int) -> Residual | None:
    if len(frame.kspace) == 1 or not has_whole_lines(frame):
        return None
    nearest = np.sort(np.argsort(abs(frame.lines - sets[0].shape[1] // 2), kind="stable")[:lines])
    return _residual(sets, frame, nearest, columns, evenly=False)


def _residual(
    sets: list[np.ndarray], frame: CartesianMeasurements, rows: np.ndarray | slice, count: int, evenly: bool
) -> Residual | None:
    """In the frame's own units, for `count` columns that are spread `evenly`, or as the signal is."""
    data, peak = columns_of(frame.kspace[:, rows])
    energy = np.sum(data.real**2 + data.imag**2, axis=(0, 1))
    if not energy.any():
        return None
    columns = spread_over(np.ones(len(energy)) if evenly else energy, count)
    picked = [maps.take(columns, axis=2) for maps in sets]
    found = residual([maps * (1 / peak_of(maps)) for maps in picked], frame.lines[rows], data[..., columns])
    return Residual(found.energy * peak**2, found.left * peak**2, found.freedom)
