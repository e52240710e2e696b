"""SBL, SA-SBL-NSL and SA-SBL-SL for any real or complex matrix."""

from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.settings import Method
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.dense.problem import DenseSystem
from sblmri.solvers.dense.reference import solve_as_printed
from sblmri.solvers.dense.tuned import DenseFit, fit_tuned
from sblmri.solvers.hierarchy import TINY, Solution, support_of


def solve(
    matrix: ArrayLike,
    y: ArrayLike,
    prior_support: ArrayLike | None = None,
    *,
    method: Method = "sa-sbl-sl",
    noise_std: float | None = None,
    as_printed: bool = False,
) -> Solution:
    """Recover a sparse x from y = matrix · x + noise, at any scale.

    `prior_support` is the guess P at x's support, as indices or as a boolean mask; it may be partly wrong, and without
    it every method is plain SBL. The noise level is learned unless `noise_std` gives it. `as_printed` runs the paper's
    equations in place of the tuned path, at a hundred times the cost on large problems.
    """
    matrix = checks.finite("matrix", _array("matrix", matrix, "a dense 2-D array (of a sparse matrix, its toarray())"))
    y = checks.finite("y", _array("y", y, "a flat array of measurements (a Frame goes to sblmri.step)"))
    if matrix.ndim != 2:
        raise InvalidInputError("matrix", "a 2-D array, (measurements, unknowns)", f"shape {matrix.shape}")
    if not matrix.any():
        raise InvalidInputError("matrix", "at least one entry that is not zero", "none")
    checks.shaped("y", y, matrix.shape[:1])
    if not isinstance(method, str) or method not in get_args(Method):
        raise InvalidInputError("method", "one of " + ", ".join(get_args(Method)), repr(method))
    if noise_std is not None and not checks.shaped("noise_std", checks.finite("noise_std", noise_std, float), ()) > 0:
        raise InvalidInputError("noise_std", "a number above zero", repr(noise_std))
    if not isinstance(as_printed, int | np.bool_ | None):
        raise InvalidInputError("as_printed", "True or False", type(as_printed).__name__)

    problem = DenseSystem(matrix, y, _support_mask(prior_support, matrix.shape[1]), method, noise_std)
    with single_threaded_blas():
        if not as_printed:
            return tuned_solution(problem, fit_tuned(problem))
        noise = None if problem.noise is None else problem.noise**0.5
        return _rescaled(problem, solve_as_printed(problem.atoms.T, problem.y, problem.prior, method, noise_std=noise))


def tuned_solution(problem: DenseSystem, fit: DenseFit) -> Solution:
    """A fit with its pruned coefficients put back as zeros, in the input's units."""
    size, posterior = len(problem.atoms), fit.posterior
    mean, variances, rates = np.zeros(size, problem.y.dtype), np.zeros(size), np.full(size, TINY)
    mean[fit.active], variances[fit.active] = posterior.mean, posterior.variances
    rates[problem.prior] = problem.rates(posterior.prior, fit.active)[problem.prior[fit.active]]
    support = support_of(mean, variances)
    if fit.ambiguity:
        variances[fit.ambiguity[0]] = fit.ambiguity[1].variances
    solution = Solution(mean, variances, support, rates, fit.noise**0.5, fit.rounds, fit.converged, fit.underdetermined)
    return _rescaled(problem, solution)


def _rescaled(problem: DenseSystem, solution: Solution) -> Solution:
    return replace(
        solution,
        mean=solution.mean * problem.x_unit,
        variances=solution.variances * problem.x_unit**2,
        b=solution.b * problem.x_unit**2,
        noise_std=float(solution.noise_std * problem.y_unit),
    )


def _array(field: str, value: object, expected: str) -> np.ndarray:
    try:
        return checks.numeric(field, value)
    except InvalidInputError as error:
        received = error.received if isinstance(value, list | tuple | np.ndarray) else type(value).__name__
        raise InvalidInputError(field, expected, received) from None


def _support_mask(value: ArrayLike | None, size: int) -> np.ndarray:
    mask = np.zeros(size, bool)
    if value is None:
        return mask
    listed = list(value) if isinstance(value, set | frozenset) else value
    given = _array("prior_support", listed, "a list of indices or a boolean mask, such as a Solution's support")
    if given.dtype.kind == "b":
        return checks.shaped("prior_support", given, (size,))
    if given.ndim != 1:
        raise InvalidInputError("prior_support", "a flat list of indices, or a boolean mask", f"shape {given.shape}")
    indices = checks.whole("prior_support", given, size)
    if len(indices) == size > 2 and indices.max() <= 1:
        return indices.astype(bool)
    mask[indices] = True
    return mask
