"""A problem in the units that the model's constants presume, and the update of its variances."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from sblmri.data.errors import SolverError
from sblmri.data.settings import Method
from sblmri.solvers.dense.posterior import Posterior
from sblmri.solvers.hierarchy import MEAN_SQUARE, NOISE_FLOOR, RATE_ON_SUPPORT, column_energy, learned_rate, squared

SMALL_WORK = 1e7
"""A round costs about m²n. Below this, a problem counts as small."""

ROUGH_MISFIT = 1e-9
"""The share of y that rounding may leave unaccounted for, in a posterior found in single precision."""


class DenseSystem:
    """y = atomsᵀ x + w, rescaled so that y has a mean square of one, and x about `MEAN_SQUARE`.

    `y_unit` and `x_unit` lead back to the input's units. `prior` is the mask of P, and `noise` the noise variance if
    known. A variance under `floor` counts as none; where y is a difference, `level` is the mean square of what it was
    taken from. `dimension` is how many independent measurements would determine the signal without any prior.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        y: np.ndarray,
        prior: np.ndarray,
        method: Method,
        noise_std: float | None = None,
        *,
        level: float = 0.0,
        dimension: int | None = None,
    ) -> None:
        row_energies = column_energy(matrix.T)
        seen = row_energies > 1e-6 * np.median(row_energies[row_energies > 0])
        y_unit = float(np.sqrt(squared(y).mean()))
        x_unit = float(np.sqrt((squared(y[seen]) / row_energies[seen]).mean() / MEAN_SQUARE))
        gain = x_unit / y_unit if x_unit else float(row_energies.mean() * MEAN_SQUARE) ** -0.5
        # Zeros have no scale. Their units are zero, so that the answer and its uncertainty are too.
        self.y_unit, self.x_unit = y_unit, y_unit * gain
        y_unit = y_unit or np.inf
        self.atoms = np.multiply(matrix.T, gain, order="C")
        self.y = (y / y_unit if y.any() else y).astype(np.result_type(matrix, y))
        self.prior = prior & (method != "sbl")
        self.method = method
        # A few huge measurements must not lift the floor over all the others.
        typical = float(np.clip(100 * np.median(squared(self.y)), 1e-6, 1)) if y.any() else 1.0
        self.floor = NOISE_FLOOR * typical * max(1, level / y_unit**2)
        self.noise = None if noise_std is None else max((noise_std / y_unit) ** 2, self.floor)
        self.dimension = dimension or len(self.atoms)
        self._weights = column_energy(matrix) / len(matrix) * gain**2

    @property
    def work(self) -> int:
        return len(self.y) * self.atoms.size

    @property
    def small(self) -> bool:
        return self.work < SMALL_WORK

    def rough_posterior(self, variance: np.ndarray, noise: float) -> Posterior | None:
        """In single precision, at half the cost, or None where the problem needs more digits."""
        with np.errstate(all="ignore"), suppress(SolverError):
            posterior = Posterior(self._single_atoms, _single(self.y), variance, noise)
            misfit = self.y - posterior.mean @ self.atoms - posterior.residual
            if posterior.noise == noise and squared(misfit).mean() < ROUGH_MISFIT:
                return posterior
        return None

    @cached_property
    def _single_atoms(self) -> np.ndarray:
        return _single(self.atoms)

    def as_measured(self, variances: np.ndarray) -> float:
        """The variance that independent errors in x would put into a typical measurement."""
        return float(self._weights @ variances)

    def per_unknown(self, measured: float) -> float:
        """The variance in every unknown that would put the variance `measured` into a typical measurement."""
        return measured / float(self._weights.sum())

    def rates(self, variance: np.ndarray, active: np.ndarray | slice) -> np.ndarray:
        """b_i for the `active` coefficients, given their variances. Off P it is nothing."""
        return self.prior[active] * (RATE_ON_SUPPORT if self.method == "sa-sbl-nsl" else learned_rate(1 / variance))

    def updated(self, posterior: Posterior, damping: float, active: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The next variances v = 1/α:  v ← (|μ|² + 2b + λ Φ_ii) / (g + λ (1 − g)),  with g = 1 − Φ_ii / v.

        Every damping λ in [0, 1] gives the same fixed points. λ = 1 is the printed update, and λ = 0 is MacKay's.
        In the circular complex form, 2b becomes b.
        """
        rates = self.rates(posterior.prior, active) * (1 if self.y.dtype.kind == "c" else 2)
        energy = squared(posterior.mean) + rates + damping * posterior.variances
        determined = np.maximum(posterior.determined, 1e-14)
        return np.maximum(energy / (determined + damping * (1 - determined)), 1e-6 * self.floor)


def _single(array: np.ndarray) -> np.ndarray:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
