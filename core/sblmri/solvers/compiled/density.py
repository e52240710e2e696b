"""`nufft.density_weights` in one loop."""

import numpy as np

from sblmri.solvers.compiled.numba_internals import inline, kernel

_HALF, _PEAK = np.float32(0.5), np.float32(0.75)


@kernel
def iterate(trajectory: np.ndarray, rounds: int, grid: np.ndarray, weights: np.ndarray) -> None:
    """`weights` come as one within the band and zero beyond it. `grid` is scratch for an image."""
    for _ in range(rounds):
        for y in range(len(grid)):
            for x in range(grid.shape[1]):
                grid[y, x] = 0
        for sample in range(len(weights)):
            if weights[sample]:
                (a, b, c), (p, q, r) = _spline(trajectory[sample, 0], len(grid))
                columns, taps = _spline(trajectory[sample, 1], grid.shape[1])
                _spread(grid[a], columns, taps, p * weights[sample])
                _spread(grid[b], columns, taps, q * weights[sample])
                _spread(grid[c], columns, taps, r * weights[sample])
        for sample in range(len(weights)):
            if weights[sample]:
                (a, b, c), (p, q, r) = _spline(trajectory[sample, 0], len(grid))
                columns, taps = _spline(trajectory[sample, 1], grid.shape[1])
                sums = (
                    _gathered(grid[a], columns, taps),
                    _gathered(grid[b], columns, taps),
                    _gathered(grid[c], columns, taps),
                )
                weights[sample] /= p * sums[0] + q * sums[1] + r * sums[2]


@inline
def _spline(position: np.float32, size: int) -> tuple:
    """The three nearest points of the periodic axis, and their weights."""
    nearest = np.rint(position)
    offset, middle = position - nearest, np.uint32(int(nearest) + size) % np.uint32(size)
    points = (
        np.uint32(middle - 1 if middle else size - 1),
        np.uint32(middle),
        np.uint32(middle + 1 if middle + 1 < size else 0),
    )
    return points, (_HALF * (_HALF - offset) ** 2, _PEAK - offset**2, _HALF * (_HALF + offset) ** 2)


@inline
def _spread(row: np.ndarray, columns: tuple, taps: tuple, weight: np.float32) -> None:
    row[columns[0]] += taps[0] * weight
    row[columns[1]] += taps[1] * weight
    row[columns[2]] += taps[2] * weight


@inline
def _gathered(row: np.ndarray, columns: tuple, taps: tuple) -> np.float32:
    return row[columns[0]] * taps[0] + row[columns[1]] * taps[1] + row[columns[2]] * taps[2]
