"""Slopes of a plane, and moving an image along a flow. Edges repeat their last pixel."""

import numpy as np

from sblmri.solvers.tracking.compiled.jit import inline, kernel, part
from sblmri.solvers.tracking.passes import DERIVATIVE, MAX_SHIFT, WARP_RADIUS

MARGIN = MAX_SHIFT + int(WARP_RADIUS) + 3
_NEAR, _FAR = np.float32(DERIVATIVE[3]), np.float32(DERIVATIVE[4])
_REACH, _ZERO, _ONE, _EDGE = np.float32(MAX_SHIFT), np.float32(0), np.float32(1), np.float32(1e-4)
_WINDOW = np.float32(WARP_RADIUS**-2)


@inline
def _with_margins(row: np.ndarray, width: int, line: np.ndarray) -> None:
    for x in range(MARGIN):
        line[x], line[MARGIN + width + x] = row[0], row[width - 1]
    middle = line[MARGIN:]
    for x in range(width):
        middle[x] = row[x]


@kernel
def slopes(plane: np.ndarray, width: int, line: np.ndarray, along_y: np.ndarray, along_x: np.ndarray) -> None:
    last = len(plane) - 1
    for y in range(len(plane)):
        a, b, c, d = plane[max(y - 2, 0)], plane[max(y - 1, 0)], plane[min(y + 1, last)], plane[min(y + 2, last)]
        down, across, near = along_y[y], along_x[y], line[MARGIN - 2 :]
        _with_margins(plane[y], width, line)
        for x in range(width):
            down[x] = _NEAR * (c[x] - b[x]) + _FAR * (d[x] - a[x])
        for x in range(width):
            across[x] = _NEAR * (near[x + 3] - near[x + 1]) + _FAR * (near[x + 4] - near[x])
        for x in range(width, len(down)):
            down[x] = across[x] = 0


@part
def _begin(flow: np.ndarray, width: int, room: np.ndarray) -> tuple[int, int]:
    """Put the shifts in the first row of `room`, and clear the sums in the next three. Returns the range of nodes."""
    shifts, real, imaginary, norm, least, most = room[0], room[1], room[2], room[3], 2 * MAX_SHIFT, -2 * MAX_SHIFT
    for x in range(width):
        shift = min(max(flow[x], -_REACH), _REACH)
        whole = np.floor(shift)
        shifts[x] = whole + min(max(shift - whole, _EDGE), _ONE - _EDGE)
        real[x] = imaginary[x] = norm[x] = 0
    for x in range(width):
        # As NaN has no integer, the bounds are taken again; they keep every read inside its array.
        twice = min(max(int(np.floor(shifts[x] + shifts[x])), -2 * MAX_SHIFT), 2 * MAX_SHIFT + 1)
        least, most = min(least, twice), max(most, twice)
    return int(np.floor(least / 2 - WARP_RADIUS)) + 1, int(np.ceil((most + 1) / 2 + WARP_RADIUS))


@part
def _add_node(node: int, first: np.ndarray, second: np.ndarray, width: int, room: np.ndarray) -> None:
    shifts, real, imaginary, norm = room[0], room[1], room[2], room[3]
    place, sign = np.float32(node), np.float32(1 - 2 * (node % 2))
    for x in range(width):
        distance = shifts[x] - place
        window = max(_ONE - distance * distance * _WINDOW, _ZERO)
        weight = sign * window * window / distance
        real[x] += weight * first[x]
        imaginary[x] += weight * second[x]
        norm[x] += weight


@part
def _finish(room: np.ndarray, width: int, first: np.ndarray, second: np.ndarray) -> None:
    real, imaginary, norm = room[1], room[2], room[3]
    for x in range(width):
        factor = _ONE / norm[x]
        first[x], second[x] = real[x] * factor, imaginary[x] * factor
    for x in range(width, len(first)):
        first[x] = second[x] = 0


@kernel
def warp(
    pair: np.ndarray, flow: np.ndarray, width: int, rows: tuple[int, int], room: np.ndarray, out: np.ndarray
) -> None:
    """Some `rows` of one image's two planes. `room` is six rows with margins."""
    last = pair.shape[1] - 1
    for y in range(rows[0], rows[1]):
        start, stop = _begin(flow[0, y], width, room)
        for node in range(start, stop):
            source = min(max(y + node, 0), last)
            _add_node(node, pair[0, source], pair[1, source], width, room)
        _finish(room, width, out[0, y], out[1, y])
        _with_margins(out[0, y], width, room[4])
        _with_margins(out[1, y], width, room[5])
        start, stop = _begin(flow[1, y], width, room)
        for node in range(start, stop):
            _add_node(node, room[4, MARGIN + node :], room[5, MARGIN + node :], width, room)
        _finish(room, width, out[0, y], out[1, y])
