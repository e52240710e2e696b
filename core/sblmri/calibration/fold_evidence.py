"""Whether a second set of maps is needed, or only feigned by ghosts of motion.

Ghosts spread over the image. So a set at the edges is kept: one frame cannot tell a thin fold from an
object that meets the edge, the second set serves both, and a needless one costs time where a missing one costs the
image. Any other set must explain what one set cannot in a single frame, which has no ghosts.
"""

import numpy as np

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration.fold_over import TwoSets, at_full_size
from sblmri.calibration.residual import columns_of, has_whole_lines, residual, spread_over
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators.nufft import Shape

MIN_EXPLAINED = 1e-4
SIGNIFICANCE = 3
"""A frame bears out a second set that explains this share of it, beyond this many standard deviations of chance."""

MAX_EXTENT, FAINT_GHOSTS = 0.5, 0.002
"""A second set over this much of the image is taken for ghosts, until their share is below this or the set's own."""

MAX_INNER_PARTS = (0.25, 0.9)
"""With less than these parts of its energy further in, a second set lies at the edges; or at least reaches them."""

SLIGHT_SHARE, AMPLE_LINES = 0.005, 16
"""One that this many lines show to hold less than this is always tested: the object may only come near an edge."""

_TESTED_COLUMNS = 4


def is_needed(shape: Shape, one: np.ndarray, two: TwoSets, ghosts: float, frame: KspaceMeasurements | None) -> bool:
    """Whether to take `two` sets for `one`. The share `ghosts` of the calibration data may be ghosts.

    Without a `frame` to test it on, only a set at the edges is.
    """
    if two.extent.mean() > MAX_EXTENT and ghosts > max(FAINT_GHOSTS, two.share):
        return False
    is_at_edges = two.inner_share < MAX_INNER_PARTS[0] * two.share
    if is_at_edges and (two.share > SLIGHT_SHARE or two.lines < AMPLE_LINES):
        return True
    if frame is None:
        return False
    if two.inner_share > ghosts or (two.share > SLIGHT_SHARE and two.inner_share < MAX_INNER_PARTS[1] * two.share):
        return True
    explained = _explained_share(shape, one, two, frame) if has_whole_lines(frame) else None
    return (is_at_edges or two.share > ghosts) if explained is None else explained > MIN_EXPLAINED


def _explained_share(shape: Shape, one: np.ndarray, two: TwoSets, frame: CartesianMeasurements) -> float | None:
    """The share of the frame that two sets explain and one does not, beyond chance. None if it cannot tell."""
    weights = grid.interpolate(two.signal.sum(axis=0, keepdims=True), (1, shape[1]))[0].clip(0)
    columns = columns_of(frame.kspace)[0]
    if not (weights.any() and columns.any()):
        return None
    tested = np.unique(spread_over(weights, _TESTED_COLUMNS))
    first, data = grid.unit(grid.interpolate(two.first, shape, tested)), columns[..., tested]
    after = residual([first, at_full_size(first, two.second, two.extent, shape, tested)], frame.lines, data)
    if not after.is_telling:
        return None
    before = residual([grid.interpolate(one, shape, tested)], frame.lines, data)
    # An F-test: noise alone would give each freedom that the second set takes the same energy as each that it leaves.
    left, taken = after.freedom.sum(), max(before.freedom.sum() - after.freedom.sum(), 1)
    by_chance = after.left.sum() / left * taken * (1 + SIGNIFICANCE * np.sqrt(1 / left + 1 / taken))
    gained = (before.left.sum() - after.left.sum() - by_chance) * weights.sum() / weights[tested].sum()
    return float(gained / np.linalg.norm(columns) ** 2)
