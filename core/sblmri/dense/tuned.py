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
"""A round costs about m²n. Below this, a problem counts as small."""

OVERFITTED = 1e-4
OVERFITTED_IF_CLEAR = 1e-2
"""A search gives up when it claims an uncertainty this far below what its best subset leaves unexplained."""

COLD_OVERSHOOT = 16
"""How much further a cold start lets its uncertainty fall than a warm one, where it has to stop early."""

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
    """The best subset met on the way from the printed update to MacKay's."""
    atoms, y = problem.atoms, problem.y
    work = len(y) * atoms.size
    small = work < SMALL_WORK
    longest = max(0, rank - 1 - rank // 64)
    best = Subset(np.arange(0), 1.0, np.inf, exact=False, clear=False)
    history: History = []
    for schedule in _schedules(work):
        for index, damping in enumerate(schedule):
            posterior = Posterior(atoms, y, history[-1][0], problem.floor) if index else first
            uncertainty = problem.as_measured(posterior.variances)
            history.append((problem.updated(posterior, damping), uncertainty))
            limit = OVERFITTED_IF_CLEAR if best.clear and not small else OVERFITTED
            overfitted = index > 3 and uncertainty < limit * best.unexplained
            due = index % 6 == 0 if small else index < 3 or index % 2 == 0
            if due or overfitted or index == len(schedule) - 1:
                order = np.argsort(-squared(posterior.mean) / posterior.variances, kind="stable")
                subset = best_subset(atoms, y, order[:longest], problem.prior, problem.floor)
                best = min(best, subset, key=lambda candidate: candidate.cost)
                if best.exact:
                    return best, history
                if overfitted and uncertainty < limit * best.unexplained:
                    break
    return best, history


def _schedules(work: int) -> list[np.ndarray]:
    """The damping of each round, for each attempt. The larger a problem, the less it depends on luck.

    A large one shows its support within a few dozen printed updates or never, so it stays with those and ends quickly.
    A small one can afford a slow descent and then a second, bold attempt, which suits very unequal columns.
    """
    length = min(80, int(400 * work**-0.14))
    if work < SMALL_WORK:
        return [np.geomspace(1, LAST_DAMPING, length), np.full(length // 3, LAST_DAMPING)]
    return [np.concatenate([np.ones(length), np.geomspace(0.5, LAST_DAMPING, length // 2)])]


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
