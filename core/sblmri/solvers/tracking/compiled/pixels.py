"""Passes over single pixels. A complex image comes as its float32 view, and `pair` is one image's two planes."""

import numpy as np

from sblmri.solvers.tracking.compiled.jit import kernel
from sblmri.solvers.tracking.compiled.lanes import load, splat, store
from sblmri.solvers.tracking.passes import Search
from sblmri.solvers.tracking.planes import LANES


@kernel
def advance(search: Search, shrunk: np.ndarray, mapped: np.ndarray, steps: np.ndarray, span: tuple[int, int]) -> None:
    alpha, beta, s = splat(steps[0]), splat(steps[1]), splat(steps[2])
    for i in range(span[0], span[1], LANES):
        residual, z = load(search.residual, i), load(shrunk, i)
        direction = z + beta * load(search.direction, i)
        dual_direction = residual + beta * load(search.dual_direction, i)
        mapped_direction = load(mapped, i) + s * (residual - z) + beta * load(search.mapped_direction, i)
        store(search.direction, i, direction)
        store(search.dual_direction, i, dual_direction)
        store(search.mapped_direction, i, mapped_direction)
        store(search.mean, i, load(search.mean, i) + alpha * direction)
        store(search.dual, i, load(search.dual, i) + alpha * dual_direction)
        store(search.residual, i, residual - alpha * mapped_direction)


@kernel
def without_phase(image: np.ndarray, phase: np.ndarray, pair: np.ndarray) -> None:
    for y in range(len(image)):
        row, cosine, sine, real, imaginary = image[y], phase[0, y], phase[1, y], pair[0, y], pair[1, y]
        for x in range(len(row) // 2):
            real[x] = row[2 * x] * cosine[x] + row[2 * x + 1] * sine[x]
            imaginary[x] = row[2 * x + 1] * cosine[x] - row[2 * x] * sine[x]
        for x in range(len(row) // 2, len(real)):
            real[x] = imaginary[x] = 0


@kernel
def with_phase(pair: np.ndarray, phase: np.ndarray, image: np.ndarray) -> None:
    for y in range(len(image)):
        row, cosine, sine, real, imaginary = image[y], phase[0, y], phase[1, y], pair[0, y], pair[1, y]
        for x in range(len(row) // 2):
            row[2 * x] = real[x] * cosine[x] - imaginary[x] * sine[x]
            row[2 * x + 1] = real[x] * sine[x] + imaginary[x] * cosine[x]


@kernel
def unit_phase(field: np.ndarray, seen: np.ndarray, pair: np.ndarray) -> None:
    for y in range(len(field)):
        row, flags, real, imaginary = field[y], seen[y], pair[0, y], pair[1, y]
        for x in range(len(flags)):
            a, b = row[2 * x] + np.float32(1e-15), row[2 * x + 1]
            factor = np.float32(flags[x]) / np.sqrt(a * a + b * b)
            real[x], imaginary[x] = a * factor, b * factor
        for x in range(len(flags), len(real)):
            real[x] = imaginary[x] = 0


@kernel
def products(firsts: np.ndarray, seconds: np.ndarray, rows: int, blocks: tuple[int, int], out: np.ndarray) -> None:
    height, width = firsts.shape[2:]
    for image in range(len(out)):
        for block in range(blocks[0], blocks[1]):
            start, stop = block * rows * width, min((block + 1) * rows, height) * width
            for i in range(len(firsts)):
                a, b = firsts[i, 2 * image], firsts[i, 2 * image + 1]
                for j in range(len(seconds)):
                    c, d, sums = seconds[j, 2 * image], seconds[j, 2 * image + 1], out[image, i, j, block]
                    for x in range(0, width, LANES):
                        total = splat(0.0)
                        for at in range(start + x, stop, width):
                            total = total + (load(a, at) * load(c, at) + load(b, at) * load(d, at))
                        store(sums, x, total)


@kernel
def combine(stack: np.ndarray, fields: np.ndarray, plane: int, out: np.ndarray) -> None:
    for at in range(0, out.size, LANES):
        total = splat(0.0)
        for member in range(len(stack)):
            total = total + load(stack[member, plane], at) * load(fields[member], at)
        store(out, at, total)
