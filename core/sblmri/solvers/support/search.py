"""The search for an exactly sparse image's support, in the dense solver's order.

The first rounds are the printed update, at the noise level that the rim of k-space shows. The search goes on from
there towards MacKay's update, and learns the noise. It succeeds if it ends on a support that is far above its residual.
"""

import math

import numpy as np

from sblmri.data.settings import Method
from sblmri.solvers.hierarchy import CLEAR_MARGIN, LAST_DAMPING, RATE_ON_SUPPORT, learned_rate, squared
from sblmri.solvers.sequence import START_FLOOR
from sblmri.solvers.support.posterior import ProbedPosterior, Prober
from sblmri.solvers.support.system import KspaceSystem, energy

MOST_NOISE = 0.1
"""The most of y's mean square that is put down to noise on the rim's evidence alone: a white signal looks the same."""

SEARCH_NOISE = 0.3
"""The least share of what its support leaves that a search treats as noise. With less, it fits the noise."""

SLACK = (0.1, 1e-4)
"""The least noise, against the median and the mean uncertainty. It bounds the system's condition number."""

STILL = 1e-3
"""μ has stopped when its squared step is this share of the posterior's variance."""

WORK = {1: 0.4, 2: 1.0, 3: 1.4, 4: 1.9, 5: 2.6}
"""The work at each effort, against the default's."""

SMALL_IMAGE = 64 * 64
"""A large problem behaves like the average of its kind. A small one depends on luck, and can afford more work."""


class SupportSearch:
    """One frame's inference. `prior` is the mask of P, and `noise` the noise variance if it is known."""

    def __init__(
        self, problem: KspaceSystem, prior: np.ndarray, method: Method, noise: float | None, effort: int
    ) -> None:
        self.problem, self.prior, self.method, self.noise = problem, prior, method, noise
        self._work, self._smallness = WORK[effort], SMALL_IMAGE / problem.sensitivity.size
        probes = min(max(round(4 * self._smallness**0.5), 2), 12)
        self._prober = Prober(problem, probes, steps=round(self._work**0.5 * (30 if self._smallness >= 1 else 15)))
        self.rounds = 0
        # Noise alone takes one coefficient past this evidence in about every eighth frame.
        self._threshold = math.log(8 * prior.size)

    def run(self, start: np.ndarray | None, rim_noise: float) -> tuple[np.ndarray, ProbedPosterior] | None:
        """A mask of the coefficients to keep, and their posterior; or None where the image shows no support.

        `start` holds variances to begin from, such as an earlier frame's, with a mean of about one.
        """
        # As in the dense solver, what may be noise or a haze of small coefficients counts half as each.
        noise = self.noise or max(rim_noise, self.problem.floor) / 2
        early = self._first(start, min(noise, MOST_NOISE * self.problem.level))
        for _ in range(round(8 * self._work**0.5) if start is None else 2):
            if early.determined.sum() < self.problem.count / 2:  # The residual has room to show the noise.
                noise = min(noise, self._residual_noise(early))
            early = self._round(early, self._updated(early, 1), min(noise, early.noise))
        late = self._settle(self._search(early))
        if self._margin(late) < CLEAR_MARGIN:
            return None
        return self._kept(late) & (late.support | (late.determined > 0.5)), late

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
        rounds = round(24 * self._work * min(max(self._smallness**0.4, 0.3), 1.5))
        for damping in np.geomspace(1, LAST_DAMPING, rounds + 1)[1:].tolist():
            least = max(self._residual_noise(posterior), SEARCH_NOISE * self._unexplained(posterior))
            noise = self.noise or min(posterior.noise, least)
            previous, posterior = posterior, self._round(posterior, self._updated(posterior, damping), noise)
            if self._is_still(previous, posterior):
                break
        return posterior

    def _settle(self, posterior: ProbedPosterior) -> ProbedPosterior:
        """MacKay's update, under which a coefficient that is not worth its place fades, and can still come back."""
        for index in range(round(20 * max(self._work, 1))):
            # The search understates the noise, so its evidence is judged again as the full noise would leave it.
            if max(self._margin(posterior), self._margin(posterior, 1 if index else SEARCH_NOISE)) < CLEAR_MARGIN / 2:
                break
            kept = self._kept(posterior)
            variances = self._updated(posterior, 0) / np.where(kept, 1, np.float32(4 * self._threshold))
            noise = self._residual_noise(posterior) if index > 2 else self._unexplained(posterior)
            previous, posterior = posterior, self._round(posterior, variances, noise)
            if index > 2 and self._is_still(previous, posterior) and np.array_equal(kept, self._kept(posterior)):
                break
        return posterior

    def _round(self, last: ProbedPosterior | None, variances: np.ndarray, noise: float) -> ProbedPosterior:
        self.rounds += 1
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
