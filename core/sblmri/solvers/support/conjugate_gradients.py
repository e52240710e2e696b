"""Block conjugate gradients: systems that share their matrix also share their search directions.

Neighbouring wavelets that a mask barely tells apart give the matrix a few very small eigenvalues. Plain conjugate
gradients must find each of them once for every system; a block of K systems finds them together, K at a time.
"""

from collections.abc import Callable

import numpy as np

DEPENDENT = 1e-6
"""Below this share of the largest eigenvalue, single precision cannot tell a direction from the others."""


def conjugate_gradients(
    apply: Callable[[np.ndarray], np.ndarray],
    residuals: np.ndarray,
    preconditioner: np.ndarray,
    tolerance: float,
    steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve apply(x) = r for a stack (system, y, x) of `residuals`, from x = 0.

    `apply` is Hermitian and positive, and `preconditioner` a diagonal M close to its inverse. Stops when every rᴴMr is
    down to `tolerance`. Returns x, and what is left of the residuals.
    """
    root = np.sqrt(preconditioner).ravel()
    left = residuals.reshape(len(residuals), -1) * root
    solution, directions = np.zeros_like(left), left
    for _ in range(steps):
        if _energies(left).max() <= tolerance:
            break
        directions = _whitener(directions, directions) @ directions
        mapped = apply((directions * root).reshape(-1, *preconditioner.shape)).reshape(len(directions), -1) * root
        whitener = _whitener(directions, mapped)
        inverse = whitener.conj().T @ whitener
        lengths = left @ directions.conj().T @ inverse
        solution += lengths @ directions
        left = left - lengths @ mapped
        directions = left - (left @ mapped.conj().T @ inverse) @ directions
    shape = residuals.shape
    return (solution * root).reshape(shape), (left / root).reshape(shape)


def _whitener(rows: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    """T with T · (mapped · rowsᴴ) · Tᴴ = I. It has fewer rows where some depend on the others."""
    gram = (mapped @ rows.conj().T).astype(np.complex128)
    sizes = gram.diagonal().real
    scales = np.where(sizes > 0, sizes, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
    kept = values > DEPENDENT * values[-1]
    return ((vectors[:, kept] * values[kept] ** -0.5).conj().T * scales).astype(rows.dtype)


def _energies(rows: np.ndarray) -> np.ndarray:
    return np.array([np.vdot(row, row).real for row in rows])
