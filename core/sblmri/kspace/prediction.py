"""The prior mean of a frame: what is worth keeping of the frame before."""

import math

import numpy as np

from sblmri.kspace.loops.hierarchy import fade
from sblmri.kspace.loops.pixels import edge_products, turn, without_phase
from sblmri.kspace.memory import Past
from sblmri.kspace.phase import write_smooth_phase
from sblmri.kspace.planes import inner
from sblmri.kspace.rounds import Problem

DOUBT_OF_CHANGES = 1.3
DOUBT_OF_NOISE = 0.55
"""A coefficient of the last image is Wiener-filtered against these multiples of its recent changes and the noise."""

MIN_PHASE_DRIFT = 0.01
"""Radians. A smaller drift of the whole image's phase is left to the change."""

MIN_AGREEMENT = 0.4
"""A prediction is dropped when the data show less than this share of its edges, by more than noise explains."""

MAX_SURPRISE = 2.0
"""It is also dropped when what it leaves unexplained is this many times what it and the noise explain."""


def take_phase(problem: Problem, image: np.ndarray) -> None:
    """Set the workspace's `phase` from `image`, and its `target` to Aᴴy under that phase."""
    write_smooth_phase(image, problem.space.phase)
    problem.operator.backproject(problem.space.phase, problem.space.target)


def predict(problem: Problem, past: Past) -> bool:
    """Set the workspace's `prediction` and `carried`, and its `target` to Aᴴ(y − A prediction).

    The prediction is the last image, less what is too faint or too changeable to last, times the one complex number
    that fits the data best. Returns whether the data bear it out.
    """
    operator, noise, space, team = problem
    take_phase(problem, past.image)
    without_phase(past.image, space.phase, space.prediction)
    space.carried[:] = past.changes if past.changes.size else 0
    doubts = np.float32(DOUBT_OF_CHANGES), np.float32(DOUBT_OF_NOISE * past.noise)
    team.both(lambda half: fade(space.transforms[half], space.planes[half], space.prediction[half], *doubts))
    operator.normal(space.prediction, space.phase, space.mapped)

    fit = complex(inner(space.prediction, space.target), _cross(space.prediction, space.target))
    own = inner(space.prediction, space.mapped)
    if not (fit and own > 0):
        return False
    if abs(math.atan2(fit.imag, fit.real)) > MIN_PHASE_DRIFT:
        turn(space.phase, np.complex64(fit / abs(fit)))
        turn(space.target, np.complex64(abs(fit) / fit))
    brightness = np.float32(abs(fit) / own)
    space.prediction *= brightness
    space.mapped *= brightness
    space.carried *= brightness**2

    shared_edges, own_edges = edge_products(space.mapped, space.target)
    space.target -= space.mapped
    of_noise = noise * float(operator.coverage.mean()) * space.target.size
    explained = inner(space.mapped, space.mapped) + of_noise
    has_edges = MIN_AGREEMENT * own_edges - shared_edges < of_noise
    return has_edges and inner(space.target, space.target) < MAX_SURPRISE * explained


def _cross(first: np.ndarray, second: np.ndarray) -> float:
    """The imaginary part of the complex inner product of two planes images."""
    return inner(first[0], second[1]) - inner(first[1], second[0])
