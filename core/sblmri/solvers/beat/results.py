"""A solved cycle as `Result`s in the input's units, with its error bars and its draws."""

import numpy as np
from scipy import ndimage

from sblmri.data.errors import SolverError
from sblmri.data.result import Result
from sblmri.solvers.beat.frames import Frames
from sblmri.solvers.beat.joint import Solution
from sblmri.solvers.tracking.report import HIGH_ERROR, TOO_FEW, one_image

_ITERATIONS = 12


def results_of(frames: Frames, solution: Solution, phases: int, warnings: tuple[str, ...]) -> list[Result]:
    """`phases` of the knots, evenly spaced."""
    settings, stride = frames.job.settings, len(solution.mean) // phases
    scale = frames.unit / frames.sensitivity.peak
    # Maps and k-space at opposite ends of their ranges give an image beyond single precision.
    scale = np.float32(scale) if 1e-33 < scale < 1e33 else np.float64(scale)
    images = _images(frames, solution.mean[::stride], solution.phase)
    probe = _images(frames, solution.mean + _error(solution, np.random.default_rng(0)), solution.phase)
    whole = _images(frames, solution.mean, solution.phase)
    errors = abs(abs(probe) - abs(whole) if frames.is_estimated else probe - whole) ** 2
    variances = ndimage.gaussian_filter(errors, (1, 1.5, 1.5), mode=("wrap", "nearest", "nearest"))[::stride]
    if not (np.isfinite(images).all() and np.isfinite(variances).all()):
        raise SolverError("the solver produced values that are not finite")
    results = []
    for image, variance in zip(images, variances, strict=True):
        error = float(variance.sum(dtype=float))
        estimated_nmse = error / max(float(np.sum(abs(image) ** 2, dtype=float)), error) if error else 1.0
        results.append(
            Result(
                image=image * scale,
                std=np.sqrt(variance) * scale,
                support=np.zeros(settings.shape, np.uint8),
                method=settings.method,
                support_size=0,
                iterations=solution.iterations,
                converged=True,
                estimated_nmse=estimated_nmse,
                noise_std=settings.noise_std or float(np.sqrt(2 * solution.noise) * frames.unit),
                warnings=(*frames.warnings, *warnings, *[TOO_FEW] * (estimated_nmse > HIGH_ERROR)),
                phase_known=not frames.is_estimated,
            )
        )
    return results


def _images(frames: Frames, planes: np.ndarray, phase: np.ndarray) -> np.ndarray:
    return np.stack([one_image(frames.backend.with_phase(x, phase) * frames.sensitivity.inverse_rss) for x in planes])


def _error(solution: Solution, rng: np.random.Generator) -> np.ndarray:
    """A draw from the posterior, less its mean: the solution for a right side of covariance AᴴA + s (G⁻¹ − I).

    The prior's part is √s G⁻¹u, with u of covariance G − G². Solving for the error less u / √s spares the inverse.
    """
    (_, stand_in, prior, s), shape = solution.system, solution.mean.shape
    offset = prior.wiener_error(shape[1:], rng) / np.float32(s**0.5)
    target = stand_in.noise(rng) - stand_in.normal(offset) + np.float32(s) * offset
    error = offset + solution.system.solve(target, np.zeros_like(target), _ITERATIONS)
    return np.float32(solution.noise**0.5) * error
