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

import numpy as np

from sblmri.dense.model import squared
from sblmri.support.bands import pooled
from sblmri.support.conjugate_gradients import conjugate_gradients
from sblmri.support.problem import SEED, Problem, energy, random_phases

POOLED_DRAWS = 48
"""Probes times neighbours behind each s_i."""

LEAST_WEIGHT = 1e-4
"""The least v_i, against the variance that noise alone would leave. Single precision cannot probe much less."""

TOLERANCE = 1e-6
"""The squared error left by conjugate gradients, against the posterior's variance."""


@dataclass(frozen=True, eq=False)
class Posterior:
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


class Prober:
    """Finds the posteriors of one problem, always with the same draws, so that each can start from the one before."""

    def __init__(self, problem: Problem, probes: int, steps: int) -> None:
        self._problem, self._steps = problem, steps
        rng = np.random.default_rng([SEED, 1])
        self._signals = random_phases(rng, (probes, *problem.shape))
        self._noises = np.stack([problem.adjoint(random_phases(rng, problem.y.shape)) for _ in range(probes)])
        self._width = math.ceil((POOLED_DRAWS / probes) ** 0.5) | 1

    def posterior(self, prior: np.ndarray, noise: float, start: Posterior | None = None) -> Posterior:
        problem = self._problem
        prior = np.maximum(prior, LEAST_WEIGHT * noise / problem.diagonal)
        penalty, signals = noise / prior, np.sqrt(prior) * self._signals
        preconditioner = 1 / (problem.diagonal + penalty)

        def apply(stack: np.ndarray) -> np.ndarray:
            return problem.normal(stack) + penalty * stack

        if start is None:
            mean, errors = np.zeros(problem.shape, np.complex64), signals
        else:
            mean, errors = start.mean, start.errors * np.sqrt(1 / (1 / prior + start.precision) / start.variances)
        solution = np.concatenate([mean[None], errors])
        residual = np.empty_like(solution)
        # Taking the difference in k-space keeps single precision's rounding within the range of Aᴴ.
        residual[0] = problem.adjoint(problem.y - problem.forward(mean)) - penalty * mean
        residual[1:] = penalty * signals + noise**0.5 * self._noises - apply(errors)
        tolerance = TOLERANCE * noise * float((preconditioner * problem.diagonal).sum())
        solved = conjugate_gradients(apply, solution, residual, preconditioner, tolerance, self._steps)

        # Where the prior dominates, x₀ − e is far smaller than e, and a Jacobi step makes it accurate all the same.
        weak = preconditioner**2 * penalty
        polished = solution + weak * residual
        recovered, missed = (
            squared(part).sum(axis=0) + 1e-12 * noise for part in (signals - polished[1:], polished[1:])
        )
        precision = np.exp(pooled(np.log(recovered / missed / prior), problem.bands, self._width))
        misfit = energy(problem.y - problem.forward(solution[0]))
        return Posterior(prior, noise, solution[0], precision, solution[1:], misfit, solved)
