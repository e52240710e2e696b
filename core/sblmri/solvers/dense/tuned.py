"""The tuned path: the fixed points of the printed updates, reached in far fewer and cheaper rounds.

A search finds the support and the noise level. All other coefficients but P are then pruned, and MacKay's update
settles the rest. Where the search finds no clear support, one of its early rounds is the answer.
"""

from dataclasses import dataclass

import numpy as np

from sblmri.solvers.dense.posterior import Posterior
from sblmri.solvers.dense.problem import SMALL_WORK, DenseSystem
from sblmri.solvers.dense.search import Round, search
from sblmri.solvers.dense.subset import Subset, rivals
from sblmri.solvers.hierarchy import MAX_ROUNDS, MEAN_SQUARE, squared, support_of

COLD_OVERSHOOT = 16
"""How much further a cold start lets its uncertainty fall than a warm one, where it has to stop early."""

MOST_RAISES = 4
LEAST_RAISE = 1.5
"""A warm start is raised while its weak coefficients show this many times the energy that it gave them."""

TOLERANCE = 1e-6
LARGE_TOLERANCE = 1e-3
"""μ has stopped when its squared step is this share of the posterior's variance."""

RATE_TOLERANCE = 5e-3
"""The learned b_i, which lie between 0 and 1, have stopped when none moves by more."""

CROWDED_HIDDEN = 7e-4
"""A support that takes a quarter of the measurements, and may hide this much of y, is not to be relied on."""

AMPLIFIED = 10
"""A mean square of x above this, thirty times what y suggests, is noise through an ill-conditioned matrix."""

SPARE_FOR_NOISE = 20
"""With this many measurements beyond those that determine the signal, their residual gives the noise level."""


@dataclass(frozen=True, eq=False)
class DenseFit:
    """The `posterior` of the `active` coefficients, in the problem's units; the others are pruned to zero.

    The three variances are those of one measurement. `noise` is given or found. `unexplained` is what the best sparse
    subset leaves. `hidden` is the error in x that the posterior leaves out. `ambiguity` is set where other
    coefficients would fit y as exactly: it holds them with the support, and their posterior under a flat prior.
    """

    active: np.ndarray
    posterior: Posterior
    noise: float
    unexplained: float
    hidden: float
    rounds: int
    converged: bool
    underdetermined: bool
    ambiguity: tuple[np.ndarray, Posterior] | None = None


def fit_tuned(problem: DenseSystem, start: np.ndarray | None = None) -> DenseFit:
    """`start` holds variances to begin from, such as an earlier frame's, with a mean of about one."""
    first = _first_posterior(problem, start)
    unseen = max(0.0, 1 - first.rank / problem.dimension)
    if not unseen and (fit := _fit_determined(problem, first)):
        return fit
    subset, history = search(problem, first)
    if not (unseen or subset.exact or _amplifies_noise(problem, first, subset)):
        return _fit_everything(problem, first, problem.floor)
    least_noise = problem.floor
    found = subset.exact and len(subset.members) < first.rank / 2
    if not found and squared(first.mean).mean() > AMPLIFIED:
        variance = np.ones(len(problem.atoms)) if start is None else MEAN_SQUARE * start
        for noise in _plausible_noises(problem, variance):
            other, rounds = search(problem, first, (variance, noise))
            if other.cost < subset.cost or (subset.exact and other.clear):
                subset, history, least_noise = other, rounds, noise
    if subset.clear:
        return _settle(problem, subset, history[-1].variance, len(history), unseen)
    return _stop_early(problem, subset, history, unseen, least_noise, warm=start is not None)


def _first_posterior(problem: DenseSystem, start: np.ndarray | None) -> Posterior:
    """Where y holds more than `start` allows its weak coefficients, as after a change of scene, raise them all."""
    variance = np.ones(len(problem.atoms)) if start is None else MEAN_SQUARE * start
    rows = len(problem.y)
    if start is None and rows < problem.dimension and not problem.small:
        rough = problem.rough_posterior(variance, problem.floor)  # With so few rows it cannot be the answer.
        if rough and rough.rank == rows:
            return rough
    posterior = Posterior(problem.atoms, problem.y, variance, problem.floor)
    for _ in range(0 if start is None else MOST_RAISES):
        weak = posterior.determined < 0.5
        excess = (squared(posterior.mean) / variance)[weak].sum() / max(posterior.determined[weak].sum(), 1)
        if excess < LEAST_RAISE:
            break
        variance = variance + (excess - 1) * np.median(variance[weak])
        posterior = Posterior(problem.atoms, problem.y, variance, problem.floor)
    return posterior


def _plausible_noises(problem: DenseSystem, variance: np.ndarray) -> list[float]:
    """Noise levels to try: just above the least at which the posterior mean is no larger than its prior allows."""
    noise = problem.noise or max(problem.floor, 1e-8)
    while noise < 0.1 and squared(Posterior(problem.atoms, problem.y, variance, noise).mean).sum() > 2 * variance.sum():
        noise *= 10
    return [noise] if problem.noise else [10 * noise, 100 * noise]


def _fit_determined(problem: DenseSystem, first: Posterior) -> DenseFit | None:
    """Where the measurements more than determine the signal, their residual may show the noise directly."""
    spare = len(problem.y) - first.rank
    noise = float(squared(first.residual).sum()) / max(spare, 1)
    if spare >= SPARE_FOR_NOISE or (spare and noise < problem.floor):
        return _fit_everything(problem, first, max(noise, problem.floor))
    return None


def _amplifies_noise(problem: DenseSystem, first: Posterior, subset: Subset) -> bool:
    """Whether what a subset leaves is noise. The matrix's inverse magnifies that, but gives signal back as it was."""
    rest = np.where(first.determined > 0.99, squared(first.mean), 0)
    rest[subset.members] = 0
    return problem.as_measured(rest) > 5 * subset.unexplained or squared(first.residual).sum() > problem.floor


def _fit_everything(problem: DenseSystem, first: Posterior, noise: float) -> DenseFit:
    everything, exact = np.arange(len(problem.atoms)), noise == problem.floor
    if exact and problem.noise is None and first.rank < len(everything):
        # The signal is known exactly; more rounds would only choose among the x that all give it.
        return DenseFit(everything, first, noise, noise, 0, 1, True, False)
    return _settle(problem, Subset(everything, noise, 0, exact=exact, clear=True), first.prior, 1, 0)


def _settle(problem: DenseSystem, subset: Subset, variance: np.ndarray, rounds: int, unseen: float) -> DenseFit:
    active = np.union1d(subset.members, np.flatnonzero(problem.prior))
    atoms, noise = problem.atoms[active], problem.noise or subset.unexplained
    trusted = np.isin(active, subset.members) | (problem.method == "sa-sbl-nsl")
    posterior = Posterior(atoms, problem.y, np.where(trusted, np.maximum(variance[active], 1), noise), noise)
    tolerance = TOLERANCE if len(problem.y) * atoms.size < SMALL_WORK else LARGE_TOLERANCE
    converged = False
    while rounds < MAX_ROUNDS and not converged:
        previous, posterior = posterior, Posterior(atoms, problem.y, problem.updated(posterior, 0, active), noise)
        moved = squared(posterior.mean - previous.mean).sum()
        rates_moved = abs(problem.rates(posterior.prior, active) - problem.rates(previous.prior, active)).max(initial=0)
        converged = bool(
            moved <= tolerance * posterior.variances.sum() + problem.floor and rates_moved < RATE_TOLERANCE
        )
        rounds += 1
    # Unless the noise is given, nothing tells it from a haze of small coefficients: count half as each.
    hidden = 0 if subset.exact else unseen * max(0, subset.unexplained - (problem.noise or subset.unexplained / 2))
    rank = round((1 - unseen) * problem.dimension)
    crowded = hidden > CROWDED_HIDDEN and len(subset.members) > rank / 4
    saturated = posterior.rank >= rank > 0
    ambiguity = _ambiguity(problem, active, posterior) if subset.exact and unseen and not saturated else None
    underdetermined = bool(unseen and (crowded or saturated or ambiguity))
    return DenseFit(active, posterior, noise, subset.unexplained, hidden, rounds, converged, underdetermined, ambiguity)


def _ambiguity(problem: DenseSystem, active: np.ndarray, posterior: Posterior) -> tuple[np.ndarray, Posterior] | None:
    support = active[support_of(posterior.mean, posterior.variances)]
    both = np.union1d(support, rivals(problem, support))
    if len(both) == len(support):
        return None
    flat = np.full(len(both), max(MEAN_SQUARE, squared(posterior.mean).sum() / max(len(support), 1)))
    return both, Posterior(problem.atoms[both], problem.y, flat, problem.floor)


def _stop_early(
    problem: DenseSystem, subset: Subset, history: list[Round], unseen: float, least_noise: float, *, warm: bool
) -> DenseFit:
    """With no clear support, late rounds fit m coefficients to y and grow sure of a worse answer.

    So the answer is the first round's whose uncertainty is down to the error that the best subset would make. A cold
    start goes on gaining for some rounds more, though its posterior then understates the error.
    """
    rows = len(problem.y)
    error = subset.unexplained * rows / (rows - len(subset.members))
    target = error if warm else error / COLD_OVERSHOOT
    index = next((index for index in range(1, len(history)) if history[index].uncertainty <= target), len(history))
    noise = problem.noise or subset.unexplained / 2
    slack = problem.noise or max(least_noise, noise * target / error / 5)
    posterior = Posterior(problem.atoms, problem.y, history[index - 1].variance, slack)
    hidden = max(0, error / 2 - problem.as_measured(posterior.variances))
    everything = np.arange(len(problem.atoms))
    return DenseFit(everything, posterior, noise, subset.unexplained, hidden, len(history), False, unseen > 0)
