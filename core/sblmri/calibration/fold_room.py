"""Room in the second set for a body that breathes, and so folds in further than the calibration has seen.

What leaves the field of view at one end of y comes back at the other, with the sensitivities of the end that it left.
Without a place for it in the maps, it is unfolded as a bright ghost in the middle of the image.
"""

import numpy as np
from scipy.ndimage import maximum_filter

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration.fold_over import TwoSets

REACH = 0.08
"""How far the body may move along y, as a fraction of the field of view."""

BODY = 0.1
"""The share of the mean energy from which a place counts as body, and that is expected where there is room."""

_EDGE_WIDTH, _HANDOVER_WIDTH = 0.02, 0.04


def meets_the_edge(signal: np.ndarray) -> bool:
    """Whether the object is bright on both sides of it. A fold of a few pixels may then be too thin to be found."""
    return bool(np.minimum(signal[0], signal[-1]).max() > signal.mean())


def with_room(one: np.ndarray, signal: np.ndarray, two: TwoSets | None) -> TwoSets | None:
    """From the maps of `one` set, the object's energy, and `two` sets if it folds already. None if no fold can come."""
    reach = round(REACH * len(signal))
    across = _across_the_edge(signal > BODY * signal.mean(), reach)
    if two is None:
        return TwoSets(one, _of_other_end(one), across, BODY * signal.mean() * across) if across.any() else None
    # Outside the fold, one set's maps are the better ones, since their rim is mended.
    first = grid.unit(two.extent * two.first + (1 - two.extent) * grid.in_phase_with(one, two.first))
    second = grid.unit(grid.orthogonal_to(first, two.second))
    extent = maximum_filter(two.extent, (2 * reach + 1, 3), mode="constant")
    seen = np.maximum(extent, 1 - np.clip(3 * grid.smooth(across, _HANDOVER_WIDTH), 0, 1))
    second = seen * second + (1 - seen) * grid.in_phase_with(_of_other_end(first), second)
    return two._replace(
        first=first,
        second=grid.unit(grid.orthogonal_to(first, second)),
        extent=np.maximum(extent, across),
        signal=two.signal + BODY * signal.mean() * across,
    )


def _across_the_edge(body: np.ndarray, reach: int) -> np.ndarray:
    """From 0 to 1: where the body folds in once it has moved by `reach` rows."""
    grown = maximum_filter(np.pad(body, ((reach, reach), (0, 0))), (2 * reach + 1, 3), mode="constant")
    folded = np.zeros(body.shape, np.float32)
    folded[:reach], folded[-reach:] = grown[-reach:], grown[:reach]
    return np.clip(3 * grid.smooth(folded, _EDGE_WIDTH) - 0.2, 0, 1)


def _of_other_end(maps: np.ndarray) -> np.ndarray:
    """Unit maps beside `maps`, each row's from the end of y that is further from it."""
    rows = np.arange(maps.shape[1])
    return grid.unit(grid.orthogonal_to(maps, maps[:, np.where(rows < len(rows) // 2, -1, 0)]))
