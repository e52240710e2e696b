"""The Gaussian posterior for fixed variances v: its mean by conjugate gradients, and its variances by probes.

A probe draws x₀ from the prior and w₀ from the noise, and solves for the error e that the posterior mean would make on
A x₀ + w₀. The covariance of e is Φ, and that of the part recovered, x₀ − e, is diag(v) − Φ. So the ratio of their
energies estimates v_i s_i, where s_i is the precision that the data give x_i once all the others are allowed for:

    Φ_ii = 1 / (1 / v_i + s_i)

Unlike Φ_ii, s_i does not depend on v_i, and varies slowly within a band. Its logarithm is therefore averaged over
neighbours, which lets two probes serve. The variances found always lie between 0 and v.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import fft2, ifft2
from scipy.ndimage import gaussian_filter
from scipy.special import digamma

from sblmri.solvers.bands import pooled
from sblmri.solvers.hierarchy import squared, support_of
from sblmri.solvers.support.conjugate_gradients import conjugate_gradients
from sblmri.solvers.support.problem import SEED, KspaceSystem, energy, random_phases

POOLED_DRAWS = 48
"""Probes times neighbours behind each s_i."""

LEAST_WEIGHT = 1e-4
"""The least v_i, against the variance that noise alone would leave. Single precision cannot probe much less."""

TOLERANCE = 1e-6
SOLVED = 1e-3
"""What conjugate gradients aim at, and what counts as solved: their squared residual, against a probe's own."""

MIMICKED = 0.01
"""Others mimic a coefficient when they leave it less than this share of the precision that it would have alone."""

SPECTRAL_WIDTH = 1 / 32
"""The share of k-space over which residuals are compared."""


@dataclass(frozen=True, eq=False)
class ProbedPosterior:
    """x given y, with x_i ~ Normal(0, `prior`_i) and noise of variance `noise`.

    `precision` is s, and `errors` (probe, y, x) have the posterior's covariance. `misfit` is ‖y − Aμ‖², and `solved`
    says that conjugate gradients met their tolerance.
    """

    prior: np.ndarray
    noise: float
    mean: np.ndarray
    precision: np.ndarray
    errors: np.ndarray
    misfit: float
    solved: bool

    @property
    def variances(self) -> np.ndarray:
        return self.prior / (1 + self.prior * self.precision)

    @property
    def determined(self) -> np.ndarray:
        """1 − Φ_ii / v_i: from 0 where the prior alone fixes a coefficient to 1 where the data do."""
        return self.variances * self.precision

    @cached_property
    def evidence(self) -> np.ndarray:
        """By how many noise variances each coefficient lowers the squared residual, given the others."""
        return squared(self.mean) / (self.variances * self.determined)

    @property
    def support(self) -> np.ndarray:
        return support_of(self.mean, self.variances)


class Prober:
    """Finds the posteriors of one problem, always with the same draws, so that each can start from the one before."""

    def __init__(self, problem: KspaceSystem, probes: int, steps: int) -> None:
        self._problem, self._steps = problem, steps
        rng = np.random.default_rng([SEED, 1])
        self._signals = random_phases(rng, (probes, *problem.shape))
        self._noises = np.stack([problem.adjoint(random_phases(rng, problem.y.shape)) for _ in range(probes)])
        self._width = math.ceil((POOLED_DRAWS / probes) ** 0.5) | 1

    def posterior(self, prior: np.ndarray, noise: float, start: ProbedPosterior | None = None) -> ProbedPosterior:
        problem = self._problem
        prior = np.maximum(prior, LEAST_WEIGHT * noise / problem.diagonal)
        penalty, signals = noise / prior, np.sqrt(prior) * self._signals
        preconditioner = 1 / (problem.diagonal + penalty)

        def apply(stack: np.ndarray) -> np.ndarray:
            return problem.normal(stack) + penalty * stack

        if start is None:
            mean, errors = np.zeros(problem.shape, np.complex64), signals
        else:
            mean, errors = start.mean, start.errors
        solution = np.concatenate([mean[None], errors])
        residual = np.empty_like(solution)
        # Taking the difference in k-space keeps single precision's rounding within the range of Aᴴ.
        residual[0] = problem.adjoint(problem.y - problem.forward(mean)) - penalty * mean
        residual[1:] = penalty * signals + noise**0.5 * self._noises - apply(errors)
        scale = noise * float((preconditioner * problem.diagonal).sum())
        change, residual, left = conjugate_gradients(apply, residual, preconditioner, TOLERANCE * scale, self._steps)
        solution += change

        # Where the prior dominates, x₀ − e is far smaller than e, and a Jacobi step makes it accurate all the same.
        weak = preconditioner**2 * penalty
        polished = solution + weak * residual
        recovered, missed = (
            squared(part).sum(axis=0) + 1e-12 * noise for part in (signals - polished[1:], polished[1:])
        )
        precision = np.exp(self._denoised(np.log(recovered / missed / prior)))
        misfit = energy(problem.y - problem.forward(solution[0]))
        return ProbedPosterior(prior, noise, solution[0], precision, solution[1:], misfit, left <= SOLVED * scale)

    def calibrated_errors(self, posterior: ProbedPosterior) -> np.ndarray:
        """The probes' errors, filtered so that in each part of k-space the probes leave the residual that y leaves.

        The model takes a band's spectrum to be flat, and a real image's falls steeply. So where the mask is dense the
        signal exceeds the model, and where it has gaps the model overstates what is missing.
        """
        problem = self._problem
        real = problem.adjoint(problem.y - problem.forward(posterior.mean))[None]
        modelled = posterior.noise**0.5 * self._noises - problem.normal(posterior.errors)
        found, expected, sampled = (
            squared(fft2(problem.transform.inverse(part))).mean(axis=0) for part in (real, modelled, self._noises)
        )
        # A mean of logarithms, so that the peak at zero frequency does not spread over its neighbours.
        tiny, count = 1e-12 * expected.mean() + 1e-30, len(modelled)
        logarithms = np.log((found + tiny) / (expected + tiny)) + float(digamma(count) - np.log(count) - digamma(1))
        weights = sampled / (sampled + 0.01 * sampled.mean())
        widths = [max(SPECTRAL_WIDTH * side, 1.5) for side in problem.transform.shape]
        above, below = (gaussian_filter(part, widths, mode="wrap") for part in (weights * logarithms, weights))
        gains = np.exp(above / (below + 1e-3) / 2)
        return problem.transform.forward(ifft2(gains * fft2(problem.transform.inverse(posterior.errors))))

    def pruned_errors(
        self, posterior: ProbedPosterior, kept: np.ndarray, threshold: float, wide: np.ndarray
    ) -> np.ndarray:
        """The probes' errors once all but `kept` are pruned, with what the pruning may have lost.

        The data cannot rule out a coefficient that those kept can mimic, so it falls back on the variance `wide`. And
        where coefficients run down to the `threshold` of evidence, as much energy lies below it as just above it.
        """
        mimicked = ~kept & (posterior.precision * posterior.noise < MIMICKED * self._problem.diagonal)
        marginal = (threshold < posterior.evidence) & (posterior.evidence < 4 * threshold)
        nearby = pooled(marginal * squared(posterior.mean), self._problem.bands, 3).clip(0)
        return posterior.errors * kept + np.sqrt(mimicked / (1 / wide + posterior.precision) + nearby) * self._signals

    def _denoised(self, logarithms: np.ndarray) -> np.ndarray:
        """The neighbours' mean, plus the part of each departure from it that the probes' own spread cannot explain."""
        means = pooled(logarithms, self._problem.bands, self._width)
        spread = pooled((logarithms - means) ** 2, self._problem.bands, self._width)
        chance = 2 / (len(self._signals) - 0.5)
        return means + (logarithms - means) * (1 - chance / np.maximum(spread, chance))
