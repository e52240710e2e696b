"""The prior mean of a frame: what is worth keeping of the frame before."""

import math

import numpy as np

from sblmri.solvers.tracking.compiled.hierarchy import fade
from sblmri.solvers.tracking.compiled.pixels import subtract_fit, turn, without_phase
from sblmri.solvers.tracking.memory import Past
from sblmri.solvers.tracking.phase import write_smooth_phase
from sblmri.solvers.tracking.planes import inner
from sblmri.solvers.tracking.rounds import Problem
from sblmri.solvers.tracking.team import Team
from sblmri.solvers.tracking.workspace import Workspace

DOUBT_OF_CHANGES = 1.3
DOUBT_OF_NOISE = 0.55
"""A coefficient of the last image is Wiener-filtered against these multiples of its recent changes and the noise."""

MIN_PHASE_DRIFT = 0.01
"""Radians. A smaller drift of the whole image's phase is left to the change."""

MIN_AGREEMENT = 0.4
"""A prediction is dropped when the data show less than this share of its edges, by more than noise explains."""

MAX_SURPRISE = 2.0
"""It is also dropped when what it leaves unexplained is this many times what it and the noise explain."""


def prepare(space: Workspace, past: Past, team: Team) -> None:
    """The part of a prediction that needs no data: set `phase`, `carried`, and `prediction` but for its brightness."""
    write_smooth_phase(past.image, space.phase)
    without_phase(past.image.view(np.float32), space.phase, space.prediction)
    space.carried[:] = past.changes if past.changes.size else 0
    doubts = np.float32(DOUBT_OF_CHANGES), np.float32(DOUBT_OF_NOISE * past.noise)
    team.both(lambda half: fade(space.transforms[half], space.planes[half], space.prediction[half], *doubts))


def predict(problem: Problem) -> float:
    """Finish the `prediction` that was prepared, and set the workspace's `target` to Aᴴ(y − A prediction).

    The prediction is the last image, less what is too faint or too changeable to last, times the one complex number
    that fits the data best. Returns the surprise: the energy left unexplained over that explained, or infinity if
    the data contradict the prediction.
    """
    operator, noise, space, team = problem
    operator.backproject(space.phase, space.target)
    operator.normal(space.prediction, space.phase, space.mapped)

    fit = complex(inner(space.prediction, space.target), _cross(space.prediction, space.target))
    own = inner(space.prediction, space.mapped)
    if not (fit and own > 0):
        return math.inf
    if abs(math.atan2(fit.imag, fit.real)) > MIN_PHASE_DRIFT:
        turn(space.phase, np.complex64(fit / abs(fit)))
        turn(space.target, np.complex64(abs(fit) / fit))
    brightness = np.float32(abs(fit) / own)

    def subtract(half: int) -> tuple[float, ...]:
        space.carried[half] *= brightness**2
        return subtract_fit(space.prediction[half], space.mapped[half], space.target[half], brightness)

    shared_edges, own_edges, explained, unexplained = map(math.fsum, zip(*team.both(subtract), strict=True))
    of_noise = noise * operator.share * space.target.size
    if MIN_AGREEMENT * own_edges - shared_edges < of_noise and unexplained < MAX_SURPRISE * (explained + of_noise):
        return unexplained / explained if explained else math.inf
    return math.inf


def choose_past(problem: Problem, last: Past, earlier: Past | None) -> tuple[Past | None, float]:
    """Predict from `last`, which was prepared, or from `earlier` if that fits better. None if neither fits."""
    surprise = predict(problem)
    if earlier:
        prepare(problem.space, earlier, problem.team)
        if (of_earlier := predict(problem)) < surprise:
            return earlier, of_earlier
        prepare(problem.space, last, problem.team)
        predict(problem)
    return (last if surprise < math.inf else None), surprise


def _cross(first: np.ndarray, second: np.ndarray) -> float:
    """The imaginary part of the complex inner product of two planes images."""
    return inner(first[0], second[1]) - inner(first[1], second[0])
