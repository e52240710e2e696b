"""Basis pursuit and its relatives. The modified forms leave the prior support out of the ℓ1 norm."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from sblmri.data.errors import SolverError, import_extra

REDUCED_ABOVE_ENTRIES = 100_000


def basis_pursuit(matrix: np.ndarray, y: np.ndarray, free: np.ndarray, radius: float = 0.0) -> np.ndarray:
    """Minimise Σ|x_i| over the i that are not `free`, subject to ‖y − matrix · x‖ ≤ `radius`."""
    # The solvers' tolerances are absolute, so they get a y of order one.
    level = float(np.sqrt(np.mean(y**2))) or 1.0
    weights = np.where(free, 0.0, 1.0)
    if radius:
        return level * _cone_program(matrix, y / level, weights, radius / level)
    return level * _linear_program(matrix, y / level, weights)


def _linear_program(matrix: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By HiGHS, with x split into its positive and negative parts."""
    if matrix.size > REDUCED_ABOVE_ENTRIES:
        matrix, y = _row_reduced(matrix, y)
    for method in ("highs-ds", "highs-ipm"):
        answer = linprog(
            np.tile(weights, 2), A_eq=np.hstack([matrix, -matrix]), b_eq=y, method=method, options={"presolve": False}
        )
        if answer.success:
            positive, negative = np.split(answer.x, 2)
            return positive - negative
    raise SolverError(f"basis pursuit failed: {answer.message}")


def _row_reduced(matrix: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same constraints as [I | B] x = c, which a sparse simplex solves about three times as fast."""
    rows = len(y)
    reduced = np.linalg.solve(matrix[:, :rows], np.column_stack([matrix[:, rows:], y]))
    return np.hstack([np.eye(rows), reduced[:, :-1]]), reduced[:, -1]


def _cone_program(matrix: np.ndarray, y: np.ndarray, weights: np.ndarray, radius: float) -> np.ndarray:
    """By Clarabel, over (x, t) with |x_i| ≤ t_i where x_i has a weight. It asks that b − A (x, t) lie in the cones."""
    clarabel = import_extra("clarabel", "paper")
    size, counted = len(weights), np.flatnonzero(weights)
    pick, bound = np.eye(size)[counted], np.eye(len(counted))
    ball = np.pad(matrix, ((1, 0), (0, len(counted))))
    constraints = sparse.csc_matrix(np.vstack([np.block([[pick, -bound], [-pick, -bound]]), ball]))
    limits = np.concatenate([np.zeros(2 * len(counted)), [radius], y])
    cones = [clarabel.NonnegativeConeT(2 * len(counted)), clarabel.SecondOrderConeT(len(y) + 1)]
    cost = np.concatenate([np.zeros(size), weights[counted]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    quadratic = sparse.csc_matrix((len(cost), len(cost)))
    answer = clarabel.DefaultSolver(quadratic, cost, constraints, limits, cones, settings).solve()
    if "Infeasible" in str(answer.status) or not np.isfinite(answer.x).all():
        raise SolverError(f"basis pursuit denoising failed: {answer.status}")
    return np.array(answer.x[:size])
