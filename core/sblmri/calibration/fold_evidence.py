"""Whether an object really folds: do two sets of maps explain data at full resolution that one set cannot?

A single frame has no ghosts of motion, but at a high acceleration it leaves little to test. So a few columns of
the first frames are also averaged, at full height, and take over once their ghosts have faded.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration.centre import Pool, mean_of, with_samples
from sblmri.calibration.fold_over import TwoSets, at_full_size
from sblmri.calibration.residual import columns_of, has_whole_lines, residual, spread_over
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators.nufft import Shape

MIN_EXPLAINED = 1e-4
SIGNIFICANCE = 3
"""A frame bears out a second set that explains this share of it, beyond this many standard deviations of chance."""

MAX_EXTENT, FAINT_GHOSTS = 0.5, 0.002
"""A second set over this much of the image is taken for ghosts, until their share has fallen to this."""

_TESTED_COLUMNS = 4
_POOLED_COLUMNS = 16


class Columns(NamedTuple):
    """(coil, line, column) data after the inverse FFT along x, and the share of them that may be ghosts."""

    data: np.ndarray
    lines: np.ndarray
    positions: np.ndarray
    ghosts: float = 0.0


def frame_columns(frame: KspaceMeasurements) -> Columns | None:
    if not has_whole_lines(frame):
        return None
    return Columns(columns_of(frame.kspace)[0], frame.lines, np.arange(frame.kspace.shape[2]))


def with_columns(shape: Shape, pool: Mapping[str, np.ndarray], frame: CartesianMeasurements) -> Pool:
    """Add a frame of whole lines to the mean of a few columns."""
    positions, known = _pooled_positions(shape[1]), np.zeros((shape[0], 1), bool)
    waves = grid.waves((positions - shape[1] // 2) / shape[1], shape[1]) / np.float32(shape[1])
    data = np.zeros((len(frame.kspace), shape[0], len(positions)), np.complex64)
    data[:, frame.lines], known[frame.lines] = frame.kspace @ waves.T, True
    return with_samples(pool, data, known)


def pooled_columns(shape: Shape, pool: Mapping[str, np.ndarray]) -> Columns:
    lines = np.flatnonzero(pool["weights"][0])
    data = mean_of(pool)[:, lines]
    return Columns(data / (abs(data).max() or 1), lines, _pooled_positions(shape[1]), FAINT_GHOSTS)


def is_real(shape: Shape, one: np.ndarray, two: TwoSets, ghosts: float, columns: Columns | None) -> bool:
    """Whether the data bear out `two` sets against `one`. The share `ghosts` of the calibration may be ghosts.

    A second set that holds more than that, away from the edges, needs no test. Where no test can be made, one at the
    edges is kept too: a needless second set costs time, and a missing one the image.
    """
    if two.extent.mean() > MAX_EXTENT and ghosts > FAINT_GHOSTS:
        return False
    if two.inner_share > ghosts:
        return True
    explained = _explained_share(shape, one, two, columns) if columns else None
    if columns is None or explained is None:
        return two.share > ghosts
    return explained > max(MIN_EXPLAINED, columns.ghosts)


def _pooled_positions(width: int) -> np.ndarray:
    return spread_over(np.ones(width), min(width, _POOLED_COLUMNS))


def _explained_share(shape: Shape, one: np.ndarray, two: TwoSets, columns: Columns) -> float | None:
    """The share of the data that two sets explain and one does not, beyond chance. None if they cannot tell."""
    weights = grid.interpolate(two.signal.sum(axis=0, keepdims=True), (1, shape[1]), columns.positions)[0].clip(0)
    if not (weights.any() and columns.data.any()):
        return None
    tested = np.unique(spread_over(weights, _TESTED_COLUMNS))
    positions, data = columns.positions[tested], columns.data[..., tested]
    first = grid.unit(grid.interpolate(two.first, shape, positions))
    after = residual([first, at_full_size(first, two.second, two.extent, shape, positions)], columns.lines, data)
    if not after.is_telling:
        return None
    before = residual([grid.interpolate(one, shape, positions)], columns.lines, data)
    # An F-test: noise alone would give each freedom that the second set takes the same energy as each that it leaves.
    left, taken = after.freedom.sum(), max(before.freedom.sum() - after.freedom.sum(), 1)
    by_chance = after.left.sum() / left * taken * (1 + SIGNIFICANCE * np.sqrt(1 / left + 1 / taken))
    gained = (before.left.sum() - after.left.sum() - by_chance) * weights.sum() / weights[tested].sum()
    return float(gained / np.linalg.norm(columns.data) ** 2)
