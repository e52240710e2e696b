"""Slopes of an image, and moving it along a flow. Edges repeat their last pixel.

Each seat has a scratch of six rows with margins.
"""

import numpy as np

from sblmri.solvers.compiled.numba_internals import inline, kernel, part, this_call
from sblmri.solvers.compiled.pixels import parts_of_row
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion
from sblmri.solvers.tracking.backend import DERIVATIVE, MAX_SHIFT, WARP_RADIUS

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
def regressors(task: Task, planes: np.ndarray, width: int, scratches: np.ndarray, out: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    last, line = planes.shape[1] - 1, scratches[task.seat, 0]
    for p in range(len(planes)):
        plane, sign = planes[p], np.float32(1 - 2 * (p % 2))
        for y in portion(task, len(plane)):
            a, b, c, d = plane[max(y - 2, 0)], plane[max(y - 1, 0)], plane[min(y + 1, last)], plane[min(y + 2, last)]
            down, across, same, turned = out[0, p, y], out[1, p, y], out[2, p, y], out[3, p ^ 1, y]
            row, near = plane[y], line[MARGIN - 2 :]
            _with_margins(row, width, line)
            for x in range(width):
                down[x] = _NEAR * (c[x] - b[x]) + _FAR * (d[x] - a[x])
            for x in range(width):
                across[x] = _NEAR * (near[x + 3] - near[x + 1]) + _FAR * (near[x + 4] - near[x])
            for x in range(width):
                same[x], turned[x] = row[x], sign * row[x]
            for x in range(width, len(down)):
                down[x] = across[x] = same[x] = turned[x] = 0


@part
def _begin(flow: np.ndarray, width: int, scratch: np.ndarray) -> tuple[int, int]:
    """Put the shifts in the first row of `scratch`, and clear the sums in the next three. Returns the nodes."""
    shifts, real, imaginary, norm, least, most = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3],
        2 * MAX_SHIFT,
        -2 * MAX_SHIFT,
    )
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
def _add_node(node: int, first: np.ndarray, second: np.ndarray, width: int, scratch: np.ndarray) -> None:
    shifts, real, imaginary, norm = scratch[0], scratch[1], scratch[2], scratch[3]
    place, sign = np.float32(node), np.float32(1 - 2 * (node % 2))
    for x in range(width):
        distance = shifts[x] - place
        window = max(_ONE - distance * distance * _WINDOW, _ZERO)
        weight = sign * window * window / distance
        real[x] += weight * first[x]
        imaginary[x] += weight * second[x]
        norm[x] += weight


@part
def _finish(scratch: np.ndarray, width: int, first: np.ndarray, second: np.ndarray) -> None:
    real, imaginary, norm = scratch[1], scratch[2], scratch[3]
    for x in range(width):
        factor = _ONE / norm[x]
        first[x], second[x] = real[x] * factor, imaginary[x] * factor
    for x in range(width, len(first)):
        first[x] = second[x] = 0


@kernel
def warp(task: Task, planes: np.ndarray, flow: np.ndarray, width: int, scratches: np.ndarray, out: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    last, scratch = planes.shape[1] - 1, scratches[task.seat]
    for image in range(len(flow)):
        for y in portion(task, planes.shape[1]):
            real, imaginary = parts_of_row(out, image, y)
            start, stop = _begin(flow[image, 0, y], width, scratch)
            for node in range(start, stop):
                first, second = parts_of_row(planes, image, min(max(y + node, 0), last))
                _add_node(node, first, second, width, scratch)
            _finish(scratch, width, real, imaginary)
            _with_margins(real, width, scratch[4])
            _with_margins(imaginary, width, scratch[5])
            start, stop = _begin(flow[image, 1, y], width, scratch)
            for node in range(start, stop):
                _add_node(node, scratch[4, MARGIN + node :], scratch[5, MARGIN + node :], width, scratch)
            _finish(scratch, width, real, imaginary)
