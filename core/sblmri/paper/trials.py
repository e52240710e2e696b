"""One recovery problem, and each method's answer to it."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from sblmri.data.settings import Method
from sblmri.operators.blas import single_threaded_blas
from sblmri.paper.baselines import basis_pursuit
from sblmri.solvers.dense.reference import solve_as_printed
from sblmri.solvers.dense.solver import solve

METHODS = ("sbl", "sa-sbl-nsl", "sa-sbl-sl", "bp", "mbp")
WITHOUT_PRIOR = ("sbl", "bp")
SUCCESS_NMSE = 1e-6


@dataclass(frozen=True, eq=False)
class Trial:
    """y = matrix · x + noise, with the mask `prior` as the guess at x's support."""

    matrix: np.ndarray
    x: np.ndarray
    prior: np.ndarray
    noise: np.ndarray | float = 0.0

    def with_noise(self, rng: np.random.Generator, snr_db: float) -> Self:
        """White noise of exactly this SNR, 20 log10(‖Ax‖ / ‖w‖)."""
        noise = rng.standard_normal(len(self.matrix))
        size = np.linalg.norm(self.matrix @ self.x) * 10 ** (-snr_db / 20)
        return replace(self, noise=noise * size / np.linalg.norm(noise))

    def estimate(self, method: str, as_printed: bool = False) -> np.ndarray:
        """The Bayesian methods learn the noise level. Basis pursuit cannot, and is told the true ‖w‖."""
        y = self.matrix @ self.x + self.noise
        if method in ("bp", "mbp"):
            return basis_pursuit(self.matrix, y, self.prior & (method == "mbp"), float(np.linalg.norm(self.noise)))
        if as_printed:
            with single_threaded_blas():
                return solve_as_printed(self.matrix, y, self.prior, cast(Method, method)).mean
        return solve(self.matrix, y, self.prior, method=cast(Method, method)).mean

    def nmse(self, estimate: np.ndarray) -> float:
        return float(np.sum((self.x - estimate) ** 2) / np.sum(self.x**2))

    def recovered(self, estimate: np.ndarray) -> float:
        return float(self.nmse(estimate) <= SUCCESS_NMSE)

    def located(self, estimate: np.ndarray) -> float:
        """Whether the K largest entries of `estimate` are the K non-zeros of x."""
        sources = self.x != 0
        return float(abs(estimate[sources]).min() > abs(estimate[~sources]).max())


def guess_support(rng: np.random.Generator, support: np.ndarray, right: int, wrong: int) -> np.ndarray:
    """A mask of `right` places inside the mask `support`, and `wrong` places outside it."""
    prior = np.zeros(len(support), bool)
    prior[rng.permutation(np.flatnonzero(support))[:right]] = True
    prior[rng.permutation(np.flatnonzero(~support))[:wrong]] = True
    return prior
