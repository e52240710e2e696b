"""The hierarchy's constants, and what a solver returns.

y = A x + w.  x_i ~ Normal(0, 1/α_i),  α_i ~ Gamma(a, b_i),  w ~ Normal(0, 1/γ),  γ ~ Gamma(c, d).
On the prior support P, b_i is 0.5 (SA-SBL-NSL) or is learned under Gamma(p, q) (SA-SBL-SL). Elsewhere it is tiny.
The constants presume that x is of order one.
"""

from dataclasses import dataclass

import numpy as np

TINY = 1e-10
"""a, c, d, and b_i off P. With the paper's 1e-4 the error stops near 1e-5, short of its own test of success."""

RATE_ON_SUPPORT = 0.5
RATE_PRIOR_SHAPE = 0.1
RATE_PRIOR_RATE = 0.1

MAX_ROUNDS = 300

NOISE_FLOOR = 1e-11
"""The least noise variance, against y's mean square. Much below it, double precision cannot factor the m×m form."""

MEAN_SQUARE = 1 / 3
"""Of x, after rescaling. So it is in the paper's trials, where a third of the entries are N(0, 1)."""

LAST_DAMPING = 0.01
"""Where a search ends, between the printed update of α (1) and MacKay's (0)."""

CLEAR_MARGIN = 120
"""The median member of a clear subset lowers the squared residual by more than this many noise variances."""


SUPPORT_DEVIATIONS = 3
"""A coefficient is in the support when its mean lies this many posterior standard deviations from zero."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The posterior of x, in the input's units.

    `variances` is the diagonal of the posterior covariance. `support` is a mask of the coefficients that differ
    significantly from zero. `b` holds the rates b_i, in the units of |x|². `noise_std` is that of one measurement.
    `underdetermined` says that the measurements were too few for this x, so that `mean` is only an approximation.
    """

    mean: np.ndarray
    variances: np.ndarray
    support: np.ndarray
    b: np.ndarray
    noise_std: float
    iterations: int
    converged: bool
    underdetermined: bool


def learned_rate(precision: np.ndarray) -> np.ndarray:
    """b_i = p / (q + α_i)."""
    return RATE_PRIOR_SHAPE / (RATE_PRIOR_RATE + precision)


def support_of(mean: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return squared(mean) > SUPPORT_DEVIATIONS**2 * variances


def squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2 if values.dtype.kind == "c" else values * values


def column_energy(matrix: np.ndarray) -> np.ndarray:
    return squared(matrix).sum(axis=0) if matrix.dtype.kind == "c" else np.einsum("ij,ij->j", matrix, matrix)
