"""A smooth map of off-resonance from a spiral image alone, by autofocus (after Noll et al. 1992).

All arms reach a radius of k-space at the same time, so off-resonance is a blur that differs from place to place, and
no arm contradicts another. Only the image can tell: it is demodulated at a range of frequencies, and round each place
the one that leaves its edges sparsest, and its phase smoothest, is taken. Demodulation keeps
the energy of signal and noise alike.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.operators.nufft import Shape

_RADII = 64
_SCATTER = 0.1
"""Times count as a function of the radius if that leaves under this share of their variance."""


class Refocused(NamedTuple):
    """The `change` (y, x) of the field in Hz, and the share by which it makes the image sparser."""

    change: np.ndarray
    benefit: float


def refocused(
    image: np.ndarray, positions: np.ndarray, times: np.ndarray, reach: float, parameters: CalibrationParameters
) -> Refocused | None:
    """Searches `reach` cycles over the readout to either side. None if the readouts are no spirals, or too short."""
    timing = _time_map(positions, times, image.shape)
    if timing is None or (duration := float(np.ptp(timing))) < parameters.shortest_readout:
        return None
    cycles = np.linspace(-reach, reach, 2 * round(reach / parameters.focus_step) + 1)
    spectrum = scipy.fft.fft2(image) * np.exp(-2j * np.pi * reach / duration * timing).astype(np.complex64)
    turn, costs = np.exp(2j * np.pi * (cycles[1] - cycles[0]) / duration * timing).astype(np.complex64), []
    smooth = grid.smooth(image * abs(image), parameters.focus_width)
    phase = smooth.conj() / (abs(smooth) + 1e-20)
    edges = np.diff(image, axis=0)
    floor = parameters.faintest_edge * float(np.vdot(edges, edges).real) / edges.size + 1e-30
    for _ in cycles:
        costs.append(_pooled(_roughness(scipy.fft.ifft2(spectrum) * phase, floor, parameters), parameters.coarse_side))
        spectrum *= turn
    local, middle = grid.smooth(np.array(costs), parameters.focus_width), len(cycles) // 2
    best = local.argmin(axis=0).clip(1, len(cycles) - 2)
    before, least, after = _three(local, best)
    curvature = np.maximum(before - 2 * least + after, 1e-6 * least + 1e-30)
    found = cycles[best] + (cycles[1] - cycles[0]) * np.clip((before - after) / (2 * curvature), -1, 1)
    field = _smooth_fit(found, (local.mean(axis=0) - least).clip(0) ** 2, parameters)
    # The cost at the field, by a parabola through the three nearest frequencies.
    place = np.interp(field, cycles, np.arange(len(cycles)))
    nearest = np.rint(place).astype(np.intp).clip(1, len(cycles) - 2)
    (before, at, after), offset = _three(np.array(costs), nearest), place - nearest
    reached = at + offset * (after - before) / 2 + offset**2 * (before - 2 * at + after) / 2
    benefit = 1 - float(reached.sum() / (costs[middle].sum() + 1e-30))
    return Refocused(grid.interpolate((field / duration).astype(np.float32), image.shape), benefit)


def _three(costs: np.ndarray, middle: np.ndarray) -> np.ndarray:
    return np.take_along_axis(costs, middle + np.arange(-1, 2)[:, None, None], 0)


def _time_map(positions: np.ndarray, times: np.ndarray, shape: Shape) -> np.ndarray | None:
    """When each cell of uncentred k-space is measured, since the origin was."""
    rings = np.rint(2 * _RADII * np.hypot(*(positions / np.array(shape)).T)).astype(np.intp)
    counts = np.bincount(rings)
    filled, means = np.flatnonzero(counts), np.bincount(rings, times) / np.maximum(counts, 1)
    if np.mean((times - means[rings]) ** 2) >= _SCATTER * times.var():
        return None
    radii = np.hypot(*np.ix_(*map(scipy.fft.fftfreq, shape)))
    return np.interp(2 * _RADII * radii, filled, means[filled] - times[np.argmin(np.hypot(*positions.T))])


def _roughness(image: np.ndarray, floor: float, parameters: CalibrationParameters) -> np.ndarray:
    """The root of the size of the real and of the imaginary part's edges, at each pixel."""
    down, across = image - np.roll(image, 1, 0), image - np.roll(image, 1, 1)
    real, imaginary = down.real**2 + across.real**2, down.imag**2 + across.imag**2
    return np.sqrt(np.sqrt(real + floor)) + parameters.imaginary_cost * np.sqrt(np.sqrt(imaginary + floor))


def _pooled(values: np.ndarray, side: int) -> np.ndarray:
    """Sums round the points of a coarse grid, whose corners are the image's."""
    for axis, size in enumerate(values.shape):
        count = min(side, size)
        starts = np.ceil((np.arange(count) - 0.5) * (size - 1) / max(count - 1, 1)).clip(0).astype(np.intp)
        values = np.add.reduceat(values, starts, axis)
    return values


def _smooth_fit(values: np.ndarray, weights: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    """A sum of cosines with little curvature, near `values` where they have weight. Outliers count less each time."""
    orders = np.arange(parameters.map_terms)
    down, across = (np.cos(np.pi * np.outer(orders, np.linspace(0, 1, side))) for side in values.shape)
    terms = np.einsum("iy,jx->ijyx", down, across).reshape(len(orders) ** 2, -1)
    penalty = parameters.field_stiffness * np.diag((np.add.outer(orders**2, orders**2).ravel() + 0.1) ** 2)
    weights = trusted = weights.ravel() / (weights.sum() + 1e-30)
    for _ in range(3):
        fitted = np.linalg.solve((terms * trusted) @ terms.T + penalty, terms @ (trusted * values.ravel())) @ terms
        trusted = weights / (1 + ((fitted - values.ravel()) / parameters.focus_step) ** 2)
    return fitted.reshape(values.shape)
