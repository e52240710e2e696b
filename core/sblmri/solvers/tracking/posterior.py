"""The posterior mean for given variances, by conjugate gradients.

With g = v / (v + τ) in each cell, G = Wᵀ g W is the Wiener filter against white noise τ. The prior for which that
holds has the precision (G⁻¹ − I) / τ, so the posterior mean μ solves

    (AᴴA + s (G⁻¹ − I)) μ = Aᴴy,    s = σ² / τ.

G is also the preconditioner. Every vector is then G of a known one, and G⁻¹ is never applied: an iteration costs one
AᴴA and one G. Nothing is assumed of the aliasing, so coherent copies are resolved as exactly as noise-like ones.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.backend import Backend, Search, aligned_empty
from sblmri.solvers.tracking.observation import Observation

PATCH = 4
"""Pixels along each side."""


class Mean(NamedTuple):
    """μ, and Aᴴ(y − Aμ). `converged` says that the iterations stopped because they had little left to gain."""

    image: np.ndarray
    residual: np.ndarray
    iterations: int
    converged: bool


class Equations(NamedTuple):
    """AᴴA, G and s."""

    normal: Callable[[np.ndarray], np.ndarray]
    shrink: Callable[[np.ndarray], np.ndarray]
    s: float


class Stopping(NamedTuple):
    """Iterations end at one that lowers ‖y − Aμ‖² and the prior's penalty by under `gain` for each unknown, and that
    moves no patch's mean by `step`."""

    gain: float
    step: float = np.inf


def patch_means(image: np.ndarray) -> np.ndarray:
    """Of planes, as (plane, y, x). What a lab reads off an image is a mean over a few pixels."""
    planes, height, width = image.shape
    rows, ones = min(PATCH, height), np.ones(PATCH, np.float32)
    strips = ones[:rows] / (rows * PATCH) @ image[:, : height // rows * rows].reshape(planes, -1, rows, width)
    return (strips.reshape(-1, PATCH) @ ones).reshape(planes, -1, width // PATCH)


def posterior_mean(
    observation: Observation,
    phase: np.ndarray,
    target: np.ndarray,
    gains: np.ndarray,
    iterations: int,
    stopping: Stopping,
    start: np.ndarray | None = None,
) -> Mean:
    """Of one frame, with τ = σ². `target` is Aᴴy. The search begins at G `start`."""
    backend, enough = observation.context.backend, stopping.gain * 2 * observation.context.settings.pixels
    equations = Equations(partial(observation.encoding.normal, phase=phase), partial(backend.shrink, gains), 1)
    pair = None if start is None else (backend.shrink(gains, start), start.copy())
    return conjugate_gradients(backend, equations, target, iterations, enough, pair, stopping.step)


def conjugate_gradients(
    backend: Backend,
    equations: Equations,
    target: np.ndarray,
    iterations: int,
    enough: float,
    start: tuple[np.ndarray, np.ndarray] | None,
    settled: float = np.inf,
) -> Mean:
    """From zero, or from `start`, which is a mean and what the prior shrinks to it. Both are overwritten.

    It ends early at an iteration that lowers ‖y − Aμ‖² and the prior's penalty by under `enough`, and moves no
    patch by `settled`.
    """
    normal, shrink, s = equations
    if start is None:
        mean, dual, residual = np.zeros_like(target), np.zeros_like(target), target.copy()
    else:
        mean, dual = start
        residual = backend.blend([target, normal(mean), dual, mean], [1, -1, -s, s])
    search = Search(mean, dual, residual, *aligned_empty(3, *target.shape))
    # Chronopoulos and Gear's form, which needs AᴴA of the preconditioned residual alone.
    done, converged, alpha, before = int(start is not None), False, 1.0, np.inf
    while done < iterations and not converged:
        shrunk = shrink(residual)
        mapped = normal(shrunk)
        size, measured, own = backend.inners(shrunk, [residual, mapped, shrunk])
        beta = size / before
        curvature = measured + s * (size - own) - beta * size / alpha
        if converged := not (size > 0 and curvature > 1e-6 * size * s):
            break
        alpha, before = size / curvature, size
        backend.advance(search, shrunk, mapped, (alpha, beta, s))
        done, converged = done + 1, alpha * size < enough
        if converged and settled < np.inf:
            converged = bool(alpha * abs(patch_means(search.direction)).max() < settled)
    return Mean(mean, backend.blend([residual, dual, mean], [1, s, -s]), done, converged)
