"""The passes of a local regression: its sums, its small systems of equations, and its smooth fields."""

import numpy as np

from sblmri.solvers.compiled.lanes import load, splat, store
from sblmri.solvers.compiled.numba_internals import kernel, this_call
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion
from sblmri.solvers.tracking.backend import LANES


@kernel
def products(task: Task, firsts: np.ndarray, seconds: np.ndarray, rows: int, out: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    height, width = firsts.shape[2:]
    for image in range(len(out)):
        for block in portion(task, out.shape[3]):
            start, stop = block * rows * width, min((block + 1) * rows, height) * width
            for i in range(len(firsts)):
                a, b = firsts[i, 2 * image], firsts[i, 2 * image + 1]
                for j in range(len(seconds)):
                    c, d, sums = seconds[j, 2 * image], seconds[j, 2 * image + 1], out[image, i, j, block]
                    for row in range(start, stop, width):
                        for x in range(0, width, LANES):
                            term = load(a, row + x) * load(c, row + x) + load(b, row + x) * load(d, row + x)
                            store(sums, x, load(sums, x) + term if row > start else term)


@kernel
def solve(matrices: np.ndarray, vectors: np.ndarray) -> None:
    """Gauss-Jordan elimination in place, of (set, row, column, knot) and (set, row, knot). It needs no pivoting."""
    for image in range(len(matrices)):
        a, b = matrices[image], vectors[image]
        for pivot in range(len(b)):
            for knot in range(b.shape[1]):
                a[pivot, pivot, knot] = inverse = 1 / a[pivot, pivot, knot]
                b[pivot, knot] *= inverse
            for column in range(pivot + 1, len(b)):
                for knot in range(b.shape[1]):
                    a[pivot, column, knot] *= a[pivot, pivot, knot]
            for row in range(len(b)):
                if row == pivot:
                    continue
                for column in range(pivot + 1, len(b)):
                    for knot in range(b.shape[1]):
                        a[row, column, knot] -= a[row, pivot, knot] * a[pivot, column, knot]
                for knot in range(b.shape[1]):
                    b[row, knot] -= a[row, pivot, knot] * b[pivot, knot]


@kernel
def interpolated(task: Task, bumps: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """`out` (field, y, x) from `rows` (field, knot, x). Few of the `bumps` (knot, y) reach any one row."""
    if handed_out(task, this_call()):
        return
    width = out.shape[2]
    for y in portion(task, out.shape[1]):
        first, stop = 0, len(bumps)
        while first < stop and not bumps[first, y]:
            first += 1
        while first < stop and not bumps[stop - 1, y]:
            stop -= 1
        for field in range(len(out)):
            source, target = rows[field], out[field, y]
            for x in range(0, width, LANES):
                total = splat(0.0)
                for knot in range(first, stop):
                    total = total + splat(bumps[knot, y]) * load(source, knot * width + x)
                store(target, x, total)


@kernel
def combine(task: Task, stack: np.ndarray, fields: np.ndarray, out: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    for image in range(len(fields)):
        for group in portion(task, out[0].size // LANES):
            at, real, imaginary = group * LANES, splat(0.0), splat(0.0)
            for member in range(len(stack)):
                weight = load(fields[image, member], at)
                real = real + load(stack[member, 2 * image], at) * weight
                imaginary = imaginary + load(stack[member, 2 * image + 1], at) * weight
            store(out[2 * image], at, real)
            store(out[2 * image + 1], at, imaginary)
