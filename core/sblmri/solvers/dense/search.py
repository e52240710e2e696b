"""The search for the support: rounds that prune nothing, until the leading coefficients explain y.

MacKay's update is much faster than the printed one, but from a cold start it commits to wrong coefficients. So the
search begins with the printed update and moves towards MacKay's.
"""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.dense.posterior import Posterior
from sblmri.solvers.dense.problem import DenseSystem
from sblmri.solvers.dense.subset import Subset, best_subset
from sblmri.solvers.hierarchy import LAST_DAMPING, squared

OVERFITTED = 1e-4
OVERFITTED_IF_CLEAR = 1e-2
"""An attempt ends when it claims an uncertainty this far below what the best subset leaves unexplained."""

WORTH_TESTING = 0.1
"""Above this uncertainty, a large problem's leading coefficients seldom hold its support, and a test costs a round."""

ROUGH_ABOVE = 0.01
"""Above this uncertainty a large problem's rounds only steer the search, and single precision serves."""

SQUARE_SLACK = 1e-3
"""The noise allowed for under a square matrix. With none, the mean would be its inverse whatever the variances."""


class Round(NamedTuple):
    """The variances that a round left, and the uncertainty of its posterior as one measurement would show it."""

    variance: np.ndarray
    uncertainty: float


def search(
    problem: DenseSystem, first: Posterior, noisy: tuple[np.ndarray, float] | None = None
) -> tuple[Subset, list[Round]]:
    """The best subset met, and the rounds made. `first` is the noise-free posterior under the starting variances.

    `noisy` gives other starting variances, and a noise level to allow for.
    """
    atoms, y, rank = problem.atoms, problem.y, first.rank
    outside = squared(first.residual).sum()
    small, noise, schedules = problem.small, problem.floor, _schedules(problem)
    if noisy:
        first, noise = Posterior(atoms, y, *noisy), noisy[1]
    elif rank >= problem.dimension:
        noise, schedules = max(noise, SQUARE_SLACK), [np.geomspace(1, LAST_DAMPING, 5)]
        first = Posterior(atoms, y, first.prior, noise)
    best = Subset(np.arange(0), 1.0, np.inf, exact=False, clear=False)
    history: list[Round] = []
    rough = not small
    for schedule in schedules:
        for index, damping in enumerate(schedule):
            posterior = None if index else first
            if posterior is None and rough and history[-1].uncertainty > ROUGH_ABOVE:
                posterior = problem.rough_posterior(history[-1].variance, noise)
            if posterior is None:
                rough = False  # Later rounds need no fewer digits.
                posterior = Posterior(atoms, y, history[-1].variance, noise)
            uncertainty = problem.as_measured(posterior.variances)
            history.append(Round(problem.updated(posterior, damping), uncertainty))
            limit = OVERFITTED_IF_CLEAR if best.clear and not small else OVERFITTED
            overfitted = index > 3 and uncertainty < limit * best.unexplained
            due = index % 6 == 0 if small else uncertainty < WORTH_TESTING and (index < 6 or index % 2 == 0)
            if due or overfitted or index == len(schedule) - 1:
                order = np.argsort(-squared(posterior.mean) / posterior.variances, kind="stable")
                best = min(best, best_subset(problem, order, rank, outside), key=lambda subset: subset.cost)
                if best.exact:
                    return best, history
                if overfitted and uncertainty < limit * best.unexplained:
                    break
    return best, history


def _schedules(problem: DenseSystem) -> list[np.ndarray]:
    """The damping of each round, for each attempt. The larger a problem, the less it depends on luck.

    A large one shows its support within a few dozen printed updates or never, so it stays with those and ends quickly.
    A small one can afford a slow descent and then a second, bold attempt, which suits very unequal columns.
    """
    length = min(80, int(400 * problem.work**-0.14))
    if problem.small:
        return [np.geomspace(1, LAST_DAMPING, length), np.full(length // 3, LAST_DAMPING)]
    return [np.concatenate([np.ones(length), np.geomspace(0.5, LAST_DAMPING, length // 2)])]
