"""Linear algebra on whole images, which come flat. A tuple of them has `TERMS` members, of which the first count."""

import numpy as np

from sblmri.solvers.compiled.lanes import load, splat, store
from sblmri.solvers.compiled.numba_internals import kernel, this_call
from sblmri.solvers.compiled.thread_pool import Task, handed_out, portion
from sblmri.solvers.tracking.backend import LANES, Search

TERMS = 4
CHUNK = 1024
"""The numbers that are summed on their own, whoever does it. A few chunks fit in the first-level cache."""

Terms = tuple[np.ndarray, ...]


@kernel
def blend(task: Task, images: Terms, weights: np.ndarray, out: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    for chunk in portion(task, -(-len(out) // CHUNK)):
        total = out[chunk * CHUNK : (chunk + 1) * CHUNK]
        for term in range(len(weights)):
            image, weight = images[term][chunk * CHUNK :], weights[term]
            for i in range(len(total)):
                total[i] = weight * image[i] + (total[i] if term else np.float32(0))


@kernel
def inners(task: Task, image: np.ndarray, others: Terms, out: np.ndarray) -> None:
    """`out` (other, chunk, lane) is still to be summed."""
    if handed_out(task, this_call()):
        return
    for chunk in portion(task, out.shape[1]):
        for term in range(len(out)):
            other, total = others[term], splat(0.0)
            for at in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(image)), LANES):
                total = total + load(image, at) * load(other, at)
            store(out[term], chunk * LANES, total)


@kernel
def advance(task: Task, search: Search, shrunk: np.ndarray, mapped: np.ndarray, steps: np.ndarray) -> None:
    if handed_out(task, this_call()):
        return
    alpha, beta, s = splat(steps[0]), splat(steps[1]), splat(steps[2])
    for group in portion(task, shrunk.size // LANES):
        i = group * LANES
        residual, z = load(search.residual, i), load(shrunk, i)
        direction, dual_direction, mapped_direction = z, residual, load(mapped, i) + s * (residual - z)
        if steps[1]:
            direction = direction + beta * load(search.direction, i)
            dual_direction = dual_direction + beta * load(search.dual_direction, i)
            mapped_direction = mapped_direction + beta * load(search.mapped_direction, i)
        store(search.direction, i, direction)
        store(search.dual_direction, i, dual_direction)
        store(search.mapped_direction, i, mapped_direction)
        store(search.mean, i, load(search.mean, i) + alpha * direction)
        store(search.dual, i, load(search.dual, i) + alpha * dual_direction)
        store(search.residual, i, residual - alpha * mapped_direction)
