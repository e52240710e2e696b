"""The variational updates as the paper prints them: slow, short, and the standard that the tuned path is held to."""

import numpy as np

from sblmri.data.settings import Method
from sblmri.solvers.hierarchy import MAX_ROUNDS, RATE_ON_SUPPORT, TINY, Solution, learned_rate, squared, support_of

INITIAL_NOISE_PRECISION = 1e8
TOLERANCE = 1e-8


def solve_as_printed(
    matrix: np.ndarray,
    y: np.ndarray,
    prior: np.ndarray,
    method: Method,
    *,
    noise_std: float | None = None,
    tiny: float = TINY,
    max_rounds: int = MAX_ROUNDS,
) -> Solution:
    """Repeat one round of updates until μ stops moving. `prior` is the mask of P, and x must be of order one.

    A real Gaussian density has the exponent ½ where a circular complex one has 1; `half` is that exponent.
    """
    rows, size = matrix.shape
    half = 1.0 if np.iscomplexobj(matrix) or np.iscomplexobj(y) else 0.5
    a = c = d = tiny
    b = np.where(prior & (method != "sbl"), RATE_ON_SUPPORT, tiny)
    alpha = np.ones(size)
    gamma = INITIAL_NOISE_PRECISION if noise_std is None else noise_std**-2
    gram, correlation = matrix.conj().T @ matrix, matrix.conj().T @ y
    mean, rounds, converged = np.zeros(size), 0, False

    while rounds < max_rounds and not converged:
        # Φ and μ = γ Φ Aᴴy come from one solve: at this γ, multiplying by the computed Φ would lose most of μ's digits.
        solved = np.linalg.solve(gamma * gram + np.diag(alpha), np.column_stack([np.eye(size), gamma * correlation]))
        previous, covariance, mean = mean, solved[:, :-1], solved[:, -1]
        variances = covariance.diagonal().real
        alpha = (half + a) / (half * (squared(mean) + variances) + b)
        if noise_std is None:
            misfit = squared(y - matrix @ mean).sum() + (gram * covariance.T).sum().real
            gamma = (half * rows + c) / (d + half * misfit)
        if method == "sa-sbl-sl":
            b = np.where(prior, learned_rate(alpha), tiny)
        rounds += 1
        converged = bool(np.linalg.norm(mean - previous) <= TOLERANCE * np.linalg.norm(mean))

    support = support_of(mean, variances)
    return Solution(mean, variances, support, b, abs(gamma) ** -0.5, rounds, converged, rows <= support.sum() < size)
