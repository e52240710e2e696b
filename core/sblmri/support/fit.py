"""The rounds of the hierarchy, in the dense solver's order: a search, and then a settling of the support it found.

The first rounds are the printed update at the noise level that the rim of k-space shows. The search goes on from
there, towards MacKay's update, and learns the noise. If it ends on a support that stands clear of what it leaves
unexplained, all other coefficients but P are pruned and the rest settled. If not, as on any real image, the later
rounds have only grown sure of a worse answer, and that of the first rounds stands.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sblmri.dense.model import RATE_ON_SUPPORT, learned_rate, squared
from sblmri.dense.subset import CLEAR_MARGIN
from sblmri.dense.tuned import LAST_DAMPING
from sblmri.settings import Method
from sblmri.support.budget import Budget
from sblmri.support.posterior import Posterior, Prober
from sblmri.support.problem import Problem, energy

MOST_NOISE = 0.1
"""The most of y's mean square that is put down to noise on the rim's evidence alone: a white signal looks the same."""

SLACK = 0.02

STILL = 1e-3
"""μ has stopped when its squared step is this share of the posterior's variance."""

DEBUG = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A `posterior`, and the `noise` variance, given or found. `clear` says that the data singled out a support."""

    posterior: Posterior
    noise: float
    rounds: int
    converged: bool
    clear: bool


class Hierarchy:
    """One frame's inference. `prior` is the mask of P, and `noise` the noise variance if it is known."""

    def __init__(
        self, problem: Problem, prior: np.ndarray, method: Method, noise: float | None, budget: Budget
    ) -> None:
        self.problem, self.budget, self.method = problem, budget, method
        self.prior = prior & (method != "sbl")
        self.noise = None if noise is None else max(noise, problem.floor)
        self.prober = Prober(problem, budget.probes, budget.steps)
        self.rounds = 0
        self._threshold = math.log(prior.size) + 2

    def fit(self, start: np.ndarray | None) -> Fit:
        """`start` holds variances to begin from, such as an earlier frame's, with a mean of about one."""
        problem = self.problem
        noise = self.noise or problem.outer_noise() / 2
        variances = problem.band_variances()
        if start is not None:
            variances = start * variances.mean()
        early = self.prober.posterior(variances, self.noise or min(noise, MOST_NOISE * problem.level))
        for _ in range(self.budget.cold_rounds if start is None else self.budget.warm_rounds):
            early = self._round(early, self._updated(early, 1), early.noise)
        found = self._search(early)
        if self._margin(found) > CLEAR_MARGIN / 2:
            found, converged = self._settle(found)
            if self._margin(found) > CLEAR_MARGIN:
                return Fit(self._pruned(found), found.noise, self.rounds, converged, clear=True)
        return Fit(early, noise, self.rounds, converged=False, clear=False)

    def _search(self, posterior: Posterior) -> Posterior:
        for damping in np.geomspace(0.5, LAST_DAMPING, self.budget.search_rounds).tolist():
            noise = self.noise or min(posterior.noise, self._learned_noise(posterior))
            previous, posterior = posterior, self._round(posterior, self._updated(posterior, damping), noise)
            if self._is_still(previous, posterior):
                break
        return posterior

    def _settle(self, posterior: Posterior) -> tuple[Posterior, bool]:
        """MacKay's update, under which a coefficient that is not worth its place fades, and can still come back."""
        for _ in range(self.budget.settling_rounds):
            kept = self._kept(posterior)
            variances = self._updated(posterior, 0) / np.where(kept, 1, np.float32(4 * self._threshold))
            previous, posterior = posterior, self._round(posterior, variances, self._learned_noise(posterior))
            if self._is_still(previous, posterior) and np.array_equal(kept, self._kept(posterior)):
                return posterior, True
        return posterior, False

    def _round(self, posterior: Posterior, variances: np.ndarray, noise: float) -> Posterior:
        self.rounds += 1
        uncertainty = float((self.problem.diagonal * posterior.variances).sum()) / self.problem.count
        posterior = self.prober.posterior(variances, max(noise, SLACK * uncertainty), posterior)
        if DEBUG:
            DEBUG(self, posterior)
        return posterior

    def _updated(self, posterior: Posterior, damping: float) -> np.ndarray:
        rates = self.prior * (RATE_ON_SUPPORT if self.method == "sa-sbl-nsl" else learned_rate(1 / posterior.prior))
        determined = posterior.determined
        second_moment = squared(posterior.mean) + rates.astype(np.float32) + damping * posterior.variances
        return second_moment / (determined + damping * (1 - determined))

    def _learned_noise(self, posterior: Posterior) -> float:
        """The residual's energy over its degrees of freedom: the fixed point of the printed update of γ."""
        count = self.problem.count
        spare = max(count - float(posterior.determined.sum()), 0.05 * count)
        return self.noise or max(posterior.misfit / spare, self.problem.floor)

    def _is_still(self, previous: Posterior, posterior: Posterior) -> bool:
        steady = abs(math.log(posterior.noise / previous.noise)) < 0.02
        return steady and energy(posterior.mean - previous.mean) <= STILL * float(posterior.variances.sum())

    def _kept(self, posterior: Posterior) -> np.ndarray:
        return self.prior | (_evidence(posterior) > self._threshold)

    def _margin(self, posterior: Posterior) -> float:
        """The evidence for the median member of the support."""
        evidence = _evidence(posterior)
        members = evidence[evidence > self._threshold]
        return float(np.median(members)) if len(members) else 0.0

    def _pruned(self, posterior: Posterior) -> Posterior:
        kept = self._kept(posterior)
        return replace(posterior, mean=posterior.mean * kept, errors=posterior.errors * kept)


def _evidence(posterior: Posterior) -> np.ndarray:
    """By how many noise variances each coefficient lowers the squared residual, given the others."""
    return squared(posterior.mean) / (posterior.variances * posterior.determined)
