"""The hierarchy under an i.i.d. Gaussian matrix, by approximate message passing (AMP), which needs only products.

For an m×n matrix A of variance 1/m, with z = y at first, a round is

    r = μ + Aᴴz,   τ = ‖z‖² / m,   (μ, Φ) = the posterior of x given r,   z = y − Aμ + (z Σ ∂μ/∂r + z̄ Σ ∂μ/∂r̄) / m

The last term (Onsager's) makes r the true x plus white noise of variance τ, so each coefficient has a scalar
posterior. A is real, so that noise is no more circular than x is. A coefficient's variance 1/α is summed out over a
grid, whose weights take the place of Gamma(a, b): each group of coefficients learns its own, by expectation
maximisation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sblmri.solvers.hierarchy import MAX_ROUNDS, squared

GRID = np.concatenate([[0], 4.0 ** np.arange(-7, 8)])
"""The variances that a coefficient may have, against the one expected of it."""

WEIGHT_UPDATES = 3
PSEUDO_COUNT = 0.3
"""Spread over the grid, so that a weight which has fallen to nothing can come back."""

STEP = 0.85
"""The share of each update that is taken. Full steps can oscillate where the measurements barely suffice."""

STALL_ROUNDS, STALL_RATIO = 8, 0.98
"""The rounds end when so many of them leave more than this share of τ."""


class Beliefs(NamedTuple):
    """The posterior `mean` and `variances` of x, given `observed` (r), whose own error variance is `tau`.

    `slopes` are ∂μ/∂r and ∂μ/∂r̄.
    """

    mean: np.ndarray
    variances: np.ndarray
    observed: np.ndarray
    tau: float
    slopes: np.ndarray


class ScaleMixture:
    """x_i ~ Normal(0, `least`_i + `expected`_i · u), with u drawn from `GRID` by the weights of i's group."""

    def __init__(self, expected: np.ndarray, least: np.ndarray, groups: np.ndarray) -> None:
        self._variances = least[:, None] + expected[:, None] * GRID
        self._groups, self._members = groups, np.eye(groups.max() + 1)[groups].T
        self._shares = np.zeros(self._variances.shape)

    def learn(self, observed: np.ndarray, tau: float, half: float) -> Beliefs:
        """Fit the weights to x plus noise of variance `tau`, and give x's posterior.

        `half` is the density's exponent: ½ for values on a line, and 1 for circular complex ones.
        """
        energies, totals = squared(observed), self._variances + tau
        exponents = -half * energies[:, None] / totals
        likelihoods = np.exp(exponents - exponents[:, -1:]) / totals**half
        for _ in range(WEIGHT_UPDATES):
            # A coefficient's weights come from the others in its group. With its own vote it would fit the noise.
            weights = (self._members @ self._shares + PSEUDO_COUNT / len(GRID))[self._groups] - self._shares
            shares = likelihoods * weights
            self._shares = shares = shares / shares.sum(axis=1, keepdims=True)
        gains = self._variances / totals
        gain = np.einsum("ij,ij->i", shares, gains)
        spread = np.einsum("ij,ij->i", shares, (gains - gain[:, None]) ** 2)
        slopes = np.array([gain + half * spread * energies / tau, half * spread * observed**2 / tau])
        return Beliefs(gain * observed, gain * tau + spread * energies, observed, tau, slopes)


def pass_messages(
    forward: Callable[[np.ndarray], np.ndarray],
    adjoint: Callable[[np.ndarray], np.ndarray],
    y: np.ndarray,
    mixture: ScaleMixture,
    column_energies: np.ndarray,
    floor: float,
) -> tuple[Beliefs, int]:
    """The beliefs of the last round, and the number of rounds. A τ of `floor` counts as none, and ends them."""
    mean, z = np.zeros(len(column_energies), y.dtype), y
    taus: list[float] = []
    while True:
        energy = float(squared(z).mean())
        taus.append(max(energy, floor))
        collinearity = abs(np.mean(z * z)) / energy if energy else 1
        beliefs = mixture.learn(mean + adjoint(z), taus[-1], 1 / (1 + collinearity**2))
        stalled = len(taus) > STALL_ROUNDS and taus[-1] > STALL_RATIO * taus[-1 - STALL_ROUNDS]
        if stalled or beliefs.tau == floor or len(taus) == MAX_ROUNDS:
            return beliefs, len(taus)
        direct, mirrored = beliefs.slopes @ column_energies / len(y)
        mean = mean + STEP * (beliefs.mean - mean)
        z = z + STEP * (y - forward(beliefs.mean) + direct * z + mirrored * z.conj() - z)
