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


def predict(problem: Problem, past: Past) -> float:
    """Set the workspace's `prediction` and `carried`, and its `target` to Aᴴ(y − A prediction).

    The prediction is the last image, less what is too faint or too changeable to last, times the one complex number
    that fits the data best. Returns the surprise: the energy left unexplained over that explained, or infinity if
    the data contradict the prediction.
    """
    operator, noise, space, team = problem
    take_phase(problem, past.image)
    space.prediction[..., past.image.shape[1] :] = 0
    without_phase(past.image, space.phase, space.prediction)
    space.carried[:] = past.changes if past.changes.size else 0
    doubts = np.float32(DOUBT_OF_CHANGES), np.float32(DOUBT_OF_NOISE * past.noise)
    team.both(lambda half: fade(space.transforms[half], space.planes[half], space.prediction[half], *doubts))
    operator.normal(space.prediction, space.phase, space.mapped)

    fit = complex(inner(space.prediction, space.target), _cross(space.prediction, space.target))
    own = inner(space.prediction, space.mapped)
    if not (fit and own > 0):
        return math.inf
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
    explained, unexplained = inner(space.mapped, space.mapped), inner(space.target, space.target)
    if MIN_AGREEMENT * own_edges - shared_edges < of_noise and unexplained < MAX_SURPRISE * (explained + of_noise):
        return unexplained / explained if explained else math.inf
    return math.inf


def choose_past(problem: Problem, last: Past | None, earlier: Past | None) -> tuple[Past | None, float]:
    """Predict from whichever frame fits the data better, and return it with its surprise; None if neither fits."""
    of_earlier, of_last = (predict(problem, past) if past else math.inf for past in (earlier, last))
    if earlier and of_earlier < of_last:
        return earlier, predict(problem, earlier)
    return (last if of_last < math.inf else None), of_last


def _cross(first: np.ndarray, second: np.ndarray) -> float:
    """The imaginary part of the complex inner product of two planes images."""
    return inner(first[0], second[1]) - inner(first[1], second[0])
