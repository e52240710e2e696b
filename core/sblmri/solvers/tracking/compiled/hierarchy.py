"""The Bayesian updates on one real plane, each fused into a single pass."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.compiled.filters import Transform, analyse, synthesise
from sblmri.solvers.tracking.compiled.jit import kernel, part

_TINY = np.float32(1e-30)
_FINEST_DIAGONAL = 2


class Hierarchy(NamedTuple):
    """Each cell's coefficients are Normal(0, 1/α), with α ~ Gamma(a, b) and, on P, b ~ Gamma(p, p/B).

    `weight` is 1 / (1 + 2a). B is `trust` times the energy that the cell carried over, if that exceeds `threshold`,
    which is what puts it in P. `firmness` is p: the larger, the less the data can talk b down from B. `floor` is the
    variance that b gives off P. `corner_gain` caps the gain of the finest diagonal band.
    """

    weight: np.float32
    trust: np.float32
    threshold: np.float32
    firmness: np.float32
    floor: np.float32
    corner_gain: np.float32


class Plane(NamedTuple):
    """The arrays of one real plane. The first five are images, and the others have a value per cell."""

    target: np.ndarray
    point: np.ndarray
    mapped: np.ndarray
    mean: np.ndarray
    spare: np.ndarray
    carried: np.ndarray
    energies: np.ndarray
    gains: np.ndarray


@part
def _observe(t: Transform, plane: Plane, step: np.float32) -> None:
    """Take a gradient step on the data from `point`, whose AᴴA is `mapped`, and transform the outcome."""
    for y in range(len(plane.point)):
        target, point, mapped, out = plane.target[y], plane.point[y], plane.mapped[y], plane.spare[y]
        for x in range(len(out)):
            out[x] = point[x] + step * (target[x] - mapped[x])
    analyse(t, plane.spare, plane.energies)


@part
def _learn_gains(plane: Plane, band: int, noise: np.float32, h: Hierarchy) -> None:
    """One update of b and α for coefficients seen through `noise`, from a variance that takes them at face value."""
    most = h.corner_gain if band == _FINEST_DIAGONAL else np.float32(1)
    for y in range(plane.gains.shape[1]):
        seen, before, out = plane.energies[band, y], plane.carried[band, y], plane.gains[band, y]
        for x in range(len(out)):
            expected = h.trust * before[x] if before[x] > h.threshold else np.float32(0)
            gain = (seen[x] + expected) / (seen[x] + expected + noise)
            own = h.weight * gain * gain * seen[x] + h.floor
            limit = h.firmness * (own + h.weight * gain * noise)
            variance = own + expected * limit / (expected + limit + _TINY)
            out[x] = min(variance / (variance + noise), most)


@part
def _update(t: Transform, plane: Plane, h: Hierarchy, noises: np.ndarray, momentum: np.float32) -> float:
    """Shrink what was observed to its posterior mean, and set the next `point`. Returns the mean's squared move."""
    for band in range(len(noises)):
        _learn_gains(plane, band, noises[band], h)
    synthesise(t, plane.gains, plane.spare)
    moved = 0.0
    for y in range(len(plane.point)):
        new, mean, point, total = plane.spare[y], plane.mean[y], plane.point[y], np.float32(0)
        for x in range(t.width):
            move = new[x] - mean[x]
            mean[x], point[x] = new[x], new[x] + momentum * move
            total += move * move
        moved += float(total)
    return moved


@kernel
def advance(
    t: Transform, plane: Plane, h: Hierarchy, noises: np.ndarray, step: np.float32, momentum: np.float32
) -> float:
    """A whole round in one call, since a thread that returns to Python in between may have to queue for the GIL.

    With no `noises` it only observes, and with a `step` of zero it updates from the last observation.
    """
    if step:
        _observe(t, plane, step)
    return _update(t, plane, h, noises, momentum) if len(noises) else 0.0


@kernel
def fade(t: Transform, plane: Plane, image: np.ndarray, doubt: np.float32, floor: np.float32) -> None:
    """Wiener-filter `image` in place, against a variance of `doubt` times the carried energy plus `floor`."""
    analyse(t, image, plane.energies)
    for band in range(len(plane.gains)):
        for y in range(plane.gains.shape[1]):
            seen, carried, out = plane.energies[band, y], plane.carried[band, y], plane.gains[band, y]
            for x in range(len(out)):
                out[x] = seen[x] / (seen[x] + doubt * carried[x] + floor)
    synthesise(t, plane.gains, image)
