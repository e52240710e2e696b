"""Preconditioned conjugate gradients, on a stack of systems that share their matrix."""

from collections.abc import Callable

import numpy as np


def conjugate_gradients(
    apply: Callable[[np.ndarray], np.ndarray],
    solution: np.ndarray,
    residual: np.ndarray,
    preconditioner: np.ndarray,
    tolerance: float,
    steps: int,
) -> bool:
    """Improve `solution` (system, y, x) in place, and keep its `residual` r up to date.

    `apply` is the Hermitian positive matrix, and `preconditioner` a diagonal M close to its inverse. Returns whether
    every rᴴMr came down to `tolerance` within `steps`.
    """
    direction = preconditioner * residual
    progress = _inner(residual, direction)
    for _ in range(steps):
        if progress.max() <= tolerance:
            break
        mapped = apply(direction)
        length = _ratio(progress, _inner(direction, mapped))
        solution += length * direction
        residual -= length * mapped
        descent = preconditioner * residual
        previous, progress = progress, _inner(residual, descent)
        direction *= _ratio(progress, previous)
        direction += descent
    return bool(progress.max() <= tolerance)


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.array([np.vdot(one, other).real for one, other in zip(left, right, strict=True)])


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero for a system that is already solved exactly."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)[:, None, None]
