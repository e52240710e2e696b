"""The tuned path: the fixed points of the printed updates, reached in far fewer and cheaper rounds.

MacKay's update is much faster than the printed one, but from a cold start it commits to wrong coefficients. So a
search moves from one to the other round by round, prunes nothing, and ends as soon as the leading coefficients explain
y. All others but P are then pruned, and MacKay's update settles the rest at the noise level that the search found.
"""

from dataclasses import dataclass

import numpy as np

from sblmri.dense.model import MAX_ROUNDS, squared
from sblmri.dense.posterior import Posterior
from sblmri.dense.problem import MEAN_SQUARE, Problem
from sblmri.dense.subset import Subset, best_subset

LAST_DAMPING = 0.01
SMALL_WORK = 1e7
"""A round costs about m²n. Below this, the search is cheap enough to go on where a larger one would give up."""

OVERFITTED = 1e-4
"""A search gives up when it claims an uncertainty this far below what its best subset leaves unexplained."""

COLD_OVERSHOOT = 16

TOLERANCE = 1e-6
"""μ has stopped when its squared step is this share of the posterior's variance."""

History = list[tuple[np.ndarray, float]]
"""For each round, the variances that it left, and the uncertainty of its posterior as one measurement would show it."""


@dataclass(frozen=True, eq=False)
class Fit:
    """The `posterior` of the `active` coefficients, in the problem's units; the others are pruned to zero.

    `noise` is the noise variance, given or found. `hidden` is the error that the posterior leaves out, as the variance
    that it would put into one measurement.
    """

    active: np.ndarray
    posterior: Posterior
    noise: float
    hidden: float
    rounds: int
    converged: bool
    underdetermined: bool


def fit_tuned(problem: Problem, start: np.ndarray | None = None) -> Fit:
    """`start` holds variances to begin from, such as an earlier frame's, with a mean of about one."""
    size = len(problem.atoms)
    first = Posterior(problem.atoms, problem.y, np.ones(size) if start is None else MEAN_SQUARE * start, problem.floor)
    rank = round(first.determined.sum())
    unseen = max(0.0, 1 - rank / problem.dimension)
    subset = None if unseen else _whole_set(problem, first)
    if subset is None:
        subset, history = _search(problem, first, rank)
    else:
        history = [(problem.updated(first, 1), 0.0)]
    if subset.clear:
        return _settle(problem, subset, history[-1][0], len(history), unseen)
    return _stop_early(problem, subset, history, unseen, warm=start is not None)


def _whole_set(problem: Problem, first: Posterior) -> Subset | None:
    """Where the measurements determine the signal by themselves, their residual may show the noise directly."""
    noise = float(squared(first.residual).sum() / first.spare)
    exact = noise < 30 * problem.floor
    if not exact and first.spare < 20:
        return None
    return Subset(np.arange(len(problem.atoms)), problem.floor if exact else noise, 0, exact=exact, clear=True)


def _search(problem: Problem, first: Posterior, rank: int) -> tuple[Subset, History]:
    """The best subset met on the way from the printed update to MacKay's.

    A large problem behaves like the average of its kind, and a short schedule serves it. A small one depends on luck,
    and can afford a long schedule and then a second, bold one, which suits matrices with very unequal columns.
    """
    atoms, y = problem.atoms, problem.y
    work = len(y) * atoms.size
    length = int(np.clip(400 * work**-0.14, 25, 80))
    schedules = [np.geomspace(1, LAST_DAMPING, length)]
    if work < SMALL_WORK:
        schedules.append(np.full(length // 3, LAST_DAMPING))
    longest = max(0, rank - 1 - rank // 64)
    best = Subset(np.arange(0), 1.0, np.inf, exact=False, clear=False)
    history: History = []
    for schedule in schedules:
        for index, damping in enumerate(schedule):
            posterior = Posterior(atoms, y, history[-1][0], problem.floor) if index else first
            uncertainty = problem.as_measured(posterior.variances)
            history.append((problem.updated(posterior, damping), uncertainty))
            if work < SMALL_WORK and index % 4 and index > 8:
                continue
            order = np.argsort(-squared(posterior.mean) / posterior.variances, kind="stable")
            subset = best_subset(atoms, y, order[:longest], problem.prior, problem.floor)
            best = min(best, subset, key=lambda candidate: candidate.cost)
            overfitted = index > 3 and uncertainty < OVERFITTED * best.unexplained
            if best.exact or (overfitted and work >= SMALL_WORK):
                return best, history
    return best, history


def _settle(problem: Problem, subset: Subset, variance: np.ndarray, rounds: int, unseen: float) -> Fit:
    active = np.union1d(subset.members, np.flatnonzero(problem.prior))
    atoms, noise = problem.atoms[active], problem.noise or subset.unexplained
    posterior = Posterior(atoms, problem.y, np.maximum(variance[active], 1), noise)
    converged = False
    while rounds < MAX_ROUNDS and not converged:
        previous = posterior.mean
        posterior = Posterior(atoms, problem.y, problem.updated(posterior, 0, active), noise)
        converged = bool(
            squared(posterior.mean - previous).sum() <= TOLERANCE * posterior.variances.sum() + problem.floor
        )
        rounds += 1
    # Unless the noise is given, nothing tells it from a haze of small coefficients: count half as each.
    hidden = 0 if subset.exact else unseen * max(0, subset.unexplained - (problem.noise or subset.unexplained / 2))
    return Fit(active, posterior, noise, hidden, rounds, converged, unseen > 0 and posterior.spare < 0.5)


def _stop_early(problem: Problem, subset: Subset, history: History, unseen: float, *, warm: bool) -> Fit:
    """With no clear support, late rounds fit m coefficients to y and grow sure of a worse answer.

    So the answer is the first round's whose uncertainty is down to the error that the best subset would make. A cold
    start goes on gaining for some rounds more, though its posterior then understates the error.
    """
    rows = len(problem.y)
    error = subset.unexplained * rows / (rows - len(subset.members))
    target = error if warm else error / COLD_OVERSHOOT
    index = next((index for index in range(1, len(history)) if history[index][1] <= target), len(history))
    noise = problem.noise or subset.unexplained / 2
    slack = problem.noise or max(problem.floor, noise * target / error / 5)
    posterior = Posterior(problem.atoms, problem.y, history[index - 1][0], slack)
    hidden = max(0, error / 2 - problem.as_measured(posterior.variances))
    return Fit(np.arange(len(problem.atoms)), posterior, noise, hidden, len(history), False, unseen > 0)
