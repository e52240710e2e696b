"""Stored trajectories: their units, which no format records, and which of them are the same."""

import bisect
import math
from collections.abc import Sequence
from typing import get_args

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import TrajectoryUnits

EDGE_RANGE = (0.7, 1.1)
"""How far a scan reaches, as a share of the band of the image that it was made for."""

SAME_PATH = 1e-4
"""Points closer than this share of the trajectory's reach count as equal: a tenth of a step in a matrix of 2,000."""

Pair = tuple[float, float]


def unit_scale(units: TrajectoryUnits, shape: tuple[int, int], fov_mm: Pair | None = None) -> np.ndarray:
    """The (ky, kx) factors that take a trajectory from `units` to cycles per field of view."""
    if units == "cycles-per-metre":
        if fov_mm is None:
            raise InvalidInputError("trajectory_units", "a field of view, which cycles-per-metre needs", "none")
        return np.array(fov_mm) / 1000
    if units == "cycles-per-fov":
        return np.ones(2)
    return np.array(shape) / {"cycles-per-pixel": 1, "radians-per-pixel": 2 * math.pi, "edge-at-one": 2}[units]


def detect_units(trajectory: np.ndarray, shape: tuple[int, int], fov_mm: Pair | None = None) -> TrajectoryUnits:
    """The units in which a (sample, 2) trajectory of (ky, kx) reaches the edge of the image's band.

    Units that agree within 1% count as one. If none fits, or several do, the user is asked.
    """
    known = [units for units in get_args(TrajectoryUnits) if fov_mm or units != "cycles-per-metre"]
    half = np.array(shape) / 2
    reaches = {}
    for units in known:
        share = abs(trajectory.reshape(-1, 2) * (unit_scale(units, shape, fov_mm) / half))
        # A few spokes need not lie along an axis, and a grid's corners lie outside the disc.
        reaches[units] = max(float(share.max(initial=0)), min(float(np.hypot(*share.T).max(initial=0)), 1))
    fitting = [units for units in known if EDGE_RANGE[0] <= reaches[units] <= EDGE_RANGE[1]]
    exact = [units for units in fitting if abs(reaches[units] - 1) < 0.03] or fitting
    if exact and all(math.isclose(reaches[units], reaches[exact[0]], rel_tol=0.01) for units in exact):
        return exact[0]
    found = (
        f"the trajectory reaches {abs(trajectory).max(initial=0):.4g}, "
        f"which does not show its units for a {shape[0]}×{shape[1]} image"
    )
    choices = [(units, f"{reaches[units]:.0%} of the band") for units in fitting or known if reaches[units] <= 2]
    raise AmbiguousFileError(found, "trajectory_units", choices)


def same_paths(paths: Sequence[np.ndarray]) -> list[int]:
    """A number for each (sample, dimension) path, from 0 in order of appearance, that equal paths share.

    Writers work each repeat and each partition out anew, so their copies of a path differ by rounding.
    """
    distinct = {path.tobytes(): path for path in paths}
    tolerance = SAME_PATH * max(float(abs(path).max(initial=0)) for path in distinct.values())
    numbers: dict[bytes, int] = {}
    firsts: list[np.ndarray] = []
    marks: list[tuple[float, int]] = []
    for key, path in distinct.items():
        # A mean of one point's coordinates, by which the paths that could be equal are found without trying all.
        mark = float(np.average(path[-1], weights=np.pi ** np.arange(path.shape[1]))) if path.size else 0
        low, high = bisect.bisect(marks, (mark - tolerance, -1)), bisect.bisect(marks, (mark + tolerance, len(paths)))
        near = (n for _, n in marks[low:high] if firsts[n].shape == path.shape)
        numbers[key] = next((n for n in near if abs(firsts[n] - path).max(initial=0) <= tolerance), len(firsts))
        if numbers[key] == len(firsts):
            bisect.insort(marks, (mark, len(firsts)))
            firsts.append(path)
    return [numbers[path.tobytes()] for path in paths]


def is_along_axis(path: np.ndarray) -> bool:
    """Whether a (sample, dimension) path runs along kx or ky, as a Cartesian line does."""
    spans = np.ptp(path[:, :2], axis=0)
    return bool(spans.min() <= 0.05 * spans.max())
