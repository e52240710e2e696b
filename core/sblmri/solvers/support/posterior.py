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

from sblmri.solvers.bands import pooled
from sblmri.solvers.hierarchy import squared, support_of
from sblmri.solvers.support.conjugate_gradients import conjugate_gradients
from sblmri.solvers.support.system import SEED, KspaceSystem, energy, random_phases

POOLED_DRAWS = 48
"""Probes times neighbours behind each s_i."""

LEAST_WEIGHT = 1e-4
"""The least v_i, against the variance that noise alone would leave. Single precision cannot probe much less."""

TOLERANCE = 1e-6
"""What conjugate gradients aim at: their squared residual, against a probe's own."""


@dataclass(frozen=True, eq=False)
class ProbedPosterior:
    """x given y, with x_i ~ Normal(0, `prior`_i) and noise of variance `noise`.

    `precision` is s, and `errors` (probe, y, x) have the posterior's covariance. `misfit` is ‖y − Aμ‖².
    """

    prior: np.ndarray
    noise: float
    mean: np.ndarray
    precision: np.ndarray
    errors: np.ndarray
    misfit: float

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
        change, residual = conjugate_gradients(apply, residual, preconditioner, TOLERANCE * scale, self._steps)
        solution += change

        # Where the prior dominates, x₀ − e is far smaller than e, and a Jacobi step makes it accurate all the same.
        weak = preconditioner**2 * penalty
        polished = solution + weak * residual
        recovered, missed = (
            squared(part).sum(axis=0) + 1e-12 * noise for part in (signals - polished[1:], polished[1:])
        )
        precision = np.exp(self._denoised(np.log(recovered / missed / prior)))
        misfit = energy(problem.y - problem.forward(solution[0]))
        return ProbedPosterior(prior, noise, solution[0], precision, solution[1:], misfit)

    def _denoised(self, logarithms: np.ndarray) -> np.ndarray:
        """The neighbours' mean, plus the part of each departure from it that the probes' own spread cannot explain."""
        means = pooled(logarithms, self._problem.bands, self._width)
        spread = pooled((logarithms - means) ** 2, self._problem.bands, self._width)
        chance = 2 / (len(self._signals) - 0.5)
        return means + (logarithms - means) * (1 - chance / np.maximum(spread, chance))
