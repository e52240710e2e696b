"""The rounds of the hierarchy, in the dense solver's order: a search, and then a settling of the support it found.

The first rounds are the printed update, at the noise level that the rim of k-space shows. The search goes on from
there towards MacKay's update, and learns the noise. If it ends on a support that stands clear of what it leaves
unexplained, all other coefficients but P are pruned and the rest settled. If not, as on a real image, the later rounds
have only grown sure of a worse answer, and that of the first rounds stands.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from sblmri.data.settings import Method
from sblmri.solvers.hierarchy import CLEAR_MARGIN, LAST_DAMPING, RATE_ON_SUPPORT, learned_rate, squared
from sblmri.solvers.sequence import START_FLOOR
from sblmri.solvers.support.budget import Budget
from sblmri.solvers.support.posterior import ProbedPosterior, Prober
from sblmri.solvers.support.problem import KspaceSystem, energy

MOST_NOISE = 0.1
"""The most of y's mean square that is put down to noise on the rim's evidence alone: a white signal looks the same."""

SEARCH_NOISE = 0.3
"""The least share of what its support leaves that a search treats as noise. With less, it fits the noise."""

SLACK = (0.1, 1e-4)
"""The least noise, against the median and the mean uncertainty. It bounds the system's condition number."""

STILL = 1e-3
"""μ has stopped when its squared step is this share of the posterior's variance."""

TRUSTED_FILL = 0.6
"""Where no support stands out, this much of what the prior adds to a zero-filled image is kept."""


@dataclass(frozen=True, eq=False)
class KspaceFit:
    """The coefficients' `mean` and `support`, each pixel's error `variances`, and the `noise` variance, given or found.

    `underdetermined` says that the data singled out no support, so that the mean is only an approximation.
    """

    mean: np.ndarray
    support: np.ndarray
    variances: np.ndarray
    noise: float
    rounds: int
    converged: bool
    underdetermined: bool


class SupportSearch:
    """One frame's inference. `prior` is the mask of P, and `noise` the noise variance if it is known."""

    def __init__(
        self, problem: KspaceSystem, prior: np.ndarray, method: Method, noise: float | None, budget: Budget
    ) -> None:
        self.problem, self.prior, self.method, self.noise, self.budget = problem, prior, method, noise, budget
        self._prober = Prober(problem, budget.probes, budget.steps)
        self._rounds = 0
        # Noise alone takes one coefficient past this evidence in about every eighth frame.
        self._threshold = math.log(8 * prior.size)

    def fit(self, start: np.ndarray | None) -> KspaceFit:
        """`start` holds variances to begin from, such as an earlier frame's, with a mean of about one."""
        # As in the dense solver, what may be noise or a haze of small coefficients counts half as each.
        noise = self.noise or self.problem.outer_noise() / 2
        early = self._first(start, min(noise, MOST_NOISE * self.problem.level))
        for _ in range(self.budget.cold_rounds if start is None else self.budget.warm_rounds):
            if early.determined.sum() < self.problem.count / 2:  # The residual has room to show the noise.
                noise = min(noise, self._residual_noise(early))
            early = self._round(early, self._updated(early, 1), min(noise, early.noise))
        late, converged = self._settle(self._search(early))
        if self._margin(late) < CLEAR_MARGIN:
            variances = self._per_pixel(self._prober.calibrated_errors(early))
            return KspaceFit(
                self._hedged(early.mean), early.support, variances, noise, self._rounds, False, underdetermined=True
            )
        kept = self._kept(late)
        if late.solved:
            wide = early.variances + self.problem.band_variances()
            errors = self._prober.pruned_errors(late, kept, self._threshold, wide)
        else:  # The probes missed the very directions that hold the error.
            errors = self._prober.calibrated_errors(early)
        ambiguous = not late.solved or energy(errors * ~kept) > energy(errors * kept)
        noise, variances = self._residual_noise(late), self._per_pixel(errors)
        return KspaceFit(late.mean * kept, late.support & kept, variances, noise, self._rounds, converged, ambiguous)

    def _first(self, start: np.ndarray | None, noise: float) -> ProbedPosterior:
        """After a change of scene the data ask for far more variance off P than the start has, and get it at once."""
        variances = self.problem.band_variances()
        noise = self.noise or noise
        if start is None:
            return self._round(None, variances, noise)
        first = self._round(None, (start + START_FLOOR) * variances.mean(), noise)
        off = ~self.prior
        asked = float((squared(first.mean) / first.prior)[off].sum() / (first.determined[off].sum() + 1))
        return self._round(first, first.prior + variances, noise) if asked > 10 else first

    def _search(self, posterior: ProbedPosterior) -> ProbedPosterior:
        for damping in np.geomspace(1, LAST_DAMPING, self.budget.search_rounds + 1)[1:].tolist():
            least = max(self._residual_noise(posterior), SEARCH_NOISE * self._unexplained(posterior))
            noise = self.noise or min(posterior.noise, least)
            previous, posterior = posterior, self._round(posterior, self._updated(posterior, damping), noise)
            if self._is_still(previous, posterior):
                break
        return posterior

    def _settle(self, posterior: ProbedPosterior) -> tuple[ProbedPosterior, bool]:
        """MacKay's update, under which a coefficient that is not worth its place fades, and can still come back."""
        for index in range(self.budget.settling_rounds):
            # The search understates the noise, so its evidence is judged again as the full noise would leave it.
            if max(self._margin(posterior), self._margin(posterior, 1 if index else SEARCH_NOISE)) < CLEAR_MARGIN / 2:
                break
            kept = self._kept(posterior)
            variances = self._updated(posterior, 0) / np.where(kept, 1, np.float32(4 * self._threshold))
            noise = self._residual_noise(posterior) if index > 2 else self._unexplained(posterior)
            previous, posterior = posterior, self._round(posterior, variances, noise)
            if index > 2 and self._is_still(previous, posterior) and np.array_equal(kept, self._kept(posterior)):
                return posterior, posterior.solved
        return posterior, False

    def _round(self, last: ProbedPosterior | None, variances: np.ndarray, noise: float) -> ProbedPosterior:
        self._rounds += 1
        seen = self.problem.diagonal * (variances if last is None else last.variances)
        slack = SLACK[0] * float(np.median(seen)) + SLACK[1] * float(seen.mean())
        return self._prober.posterior(variances, max(noise, slack, self.problem.floor), last)

    def _updated(self, posterior: ProbedPosterior, damping: float) -> np.ndarray:
        """The circular complex case of `sblmri.solvers.dense.problem.DenseSystem.updated`."""
        rates = self.prior * (RATE_ON_SUPPORT if self.method == "sa-sbl-nsl" else learned_rate(1 / posterior.prior))
        determined = posterior.determined
        second_moment = squared(posterior.mean) + rates.astype(np.float32) + damping * posterior.variances
        return second_moment / (determined + damping * (1 - determined))

    def _residual_noise(self, posterior: ProbedPosterior) -> float:
        """The residual's energy over its degrees of freedom: the fixed point of the printed update of γ."""
        return self._per_spare(posterior.misfit, float(posterior.determined.sum()))

    def _unexplained(self, posterior: ProbedPosterior) -> float:
        """The variance that the support alone leaves in a measurement. Small coefficients cannot absorb it."""
        kept = self._kept(posterior)
        misfit = energy(self.problem.y - self.problem.forward(posterior.mean * kept))
        return self._per_spare(misfit, float(posterior.determined[kept].sum()))

    def _per_spare(self, misfit: float, fitted: float) -> float:
        count = self.problem.count
        return self.noise or max(misfit / max(count - fitted, 0.05 * count), self.problem.floor)

    def _is_still(self, previous: ProbedPosterior, posterior: ProbedPosterior) -> bool:
        allowed = STILL * float(posterior.variances.sum()) + 1e-12 * energy(posterior.mean)
        steady = abs(math.log(posterior.noise / previous.noise)) < 0.02
        return steady and energy(posterior.mean - previous.mean) <= allowed

    def _kept(self, posterior: ProbedPosterior) -> np.ndarray:
        return self.prior | (posterior.evidence > self._threshold)

    def _margin(self, posterior: ProbedPosterior, discount: float = 1) -> float:
        """The evidence for the median member of the support."""
        evidence = discount * posterior.evidence
        members = evidence[evidence > self._threshold]
        return float(np.median(members)) if len(members) else 0.0

    def _hedged(self, mean: np.ndarray) -> np.ndarray:
        """Through one uniform coil the prior alone fills the gaps, and in full that can be worse than leaving them."""
        if not self.problem.has_orthonormal_rows:
            return mean
        return TRUSTED_FILL * mean + (1 - TRUSTED_FILL) * self.problem.adjoint(self.problem.y)

    def _per_pixel(self, errors: np.ndarray) -> np.ndarray:
        """The mean square of the draws, over neighbours too."""
        squares = squared(self.problem.transform.inverse(errors)).mean(axis=0)
        return gaussian_filter(squares, 2 * len(errors) ** -0.5, mode="wrap")
