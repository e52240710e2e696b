"""A solved cycle as `Result`s in the input's units, with its error bars and its draws.

The posterior takes the learned variances, the motion and the timing as certain. So a draw from it is only the first
cause of error. The others are patterns of the beat itself, of unknown sign. The causes' weights were fitted on
generated scans, by `benchmarks.beats --weights`.
"""

import numpy as np
from scipy import ndimage

from sblmri.data.errors import SolverError
from sblmri.data.result import Result, support_codes
from sblmri.solvers.beat.frames import Frames
from sblmri.solvers.beat.joint import Solution
from sblmri.solvers.tracking.report import HIGH_ERROR, TOO_FEW, nested, one_image

_ITERATIONS = 10
_MODES = ("wrap", "nearest", "nearest")


def results_of(frames: Frames, solution: Solution, phases: int, warnings: tuple[str, ...]) -> list[Result]:
    """`phases` of the knots, evenly spaced."""
    job, stride = frames.job, len(solution.mean) // phases
    # Maps and k-space at opposite ends of their ranges give an image beyond single precision.
    ratio = frames.unit / frames.sensitivity.peak
    scale = np.float32(ratio) if 1e-33 < ratio < 1e33 else np.float64(ratio)
    images, before = (_images(frames, solution, x) for x in (solution.mean, solution.before))
    causes = zip(job.parameters.error_weights, errors_by_cause(frames, solution), strict=True)
    variances = np.sum([np.float32(weight) * variance_of(error) for weight, error in causes], axis=0)
    if not (np.isfinite(images).all() and np.isfinite(variances).all()):
        raise SolverError("the solver produced values that are not finite")
    draws = np.empty((phases, job.draws, *frames.shape), (images[:0] * scale).dtype)
    for number in range(job.draws):
        draws[:, number] = _draw(frames, solution, np.random.default_rng([job.seed, number, 1]))[::stride] * scale
    results, context = [], frames.context
    for phase, knot in enumerate(range(0, len(images), stride)):
        image, error = images[knot], float(variances[knot].sum(dtype=float))
        estimated_nmse = error / max(float(np.sum(abs(image) ** 2, dtype=float)), error) if error else 1.0
        change = frames.energies(solution.mean[knot] - solution.mean[knot - 1])
        found = nested(context, change > context.parameters.support_level * solution.noise)
        results.append(
            Result(
                image=image * scale,
                std=np.sqrt(variances[knot]) * scale,
                support=support_codes(np.zeros_like(found), found),
                method="sbl",
                support_size=int(np.count_nonzero(found)),
                iterations=solution.iterations,
                converged=bool(np.sum(abs(image - before[knot]) ** 2, dtype=float) <= error),
                estimated_nmse=estimated_nmse,
                noise_std=job.settings.noise_std or float(np.sqrt(2 * solution.noise) * frames.unit),
                warnings=(*frames.warnings, *warnings, *[TOO_FEW] * (estimated_nmse > HIGH_ERROR)),
                phase_known=not frames.is_estimated,
                draws=draws[phase] if job.draws else None,
            )
        )
    return results


def errors_by_cause(frames: Frames, solution: Solution) -> list[np.ndarray]:
    """Each is (knot, y, x), before its weight. Under estimated maps, an error in the phase does not count."""
    probe = solution.mean + _posterior_error(solution, np.random.default_rng(0))
    images, probe, before = (_images(frames, solution, x) for x in (solution.mean, probe, solution.before))
    if frames.is_estimated:
        images, probe, before = abs(images), abs(probe), abs(before)
    return [probe - images, *_patterns(images, before, solution)]


def variance_of(error: np.ndarray) -> np.ndarray:
    """From one sample of an error, by pooling its neighbours."""
    return np.asarray(ndimage.gaussian_filter(abs(error) ** 2, (1, 1.2, 1.2), mode=_MODES))


def _patterns(images: np.ndarray, before: np.ndarray, solution: Solution) -> list[np.ndarray]:
    """Blur in time, of fine and of coarse detail, and the finest detail as far as k-space is never measured.

    Under motion also a slip in time and in brightness, and what the last pass still changed.
    """
    earlier, later = np.roll(images, 1, 0), np.roll(images, -1, 0)
    bend = earlier + later - 2 * images
    coarse = ndimage.gaussian_filter(bend, (0, 1.5, 1.5), mode=_MODES)
    measured = ndimage.gaussian_filter(solution.system.stand_in.coverage.sum(axis=0), 1.5)
    finest = images - ndimage.gaussian_filter(images, (0, 0.5, 0.5), mode=_MODES)
    slips = (later - earlier) / 2, images, images - before
    missed = finest * np.float32(np.mean(measured < 0.05) ** 0.5)
    return [bend - coarse, coarse, missed, *(slip * solution.has_moved for slip in slips)]


def _draw(frames: Frames, solution: Solution, rng: np.random.Generator) -> np.ndarray:
    """Each pattern's sign and size vary slowly, so that its errors add up over a region as real ones do."""
    first, *others = np.sqrt(np.array(frames.job.parameters.error_weights, np.float32))
    images, before = (_images(frames, solution, x) for x in (solution.mean, solution.before))
    draw = _images(frames, solution, solution.mean + first * _posterior_error(solution, rng))
    for weight, pattern in zip(others, _patterns(images, before, solution), strict=True):
        field = rng.standard_normal((4, 6, 6), np.float32)
        field = ndimage.zoom(field, np.divide(images.shape, field.shape), order=1, mode="grid-wrap", grid_mode=True)
        draw += weight * field / field.std() * pattern
    return draw


def _posterior_error(solution: Solution, rng: np.random.Generator) -> np.ndarray:
    """A draw from the posterior, less its mean: the solution for a right side of covariance AᴴA + s (G⁻¹ − I).

    The prior's part is √s G⁻¹u, with u of covariance G − G². Solving for the error less u / √s spares the inverse.
    """
    (_, stand_in, prior, s), shape = solution.system, solution.mean.shape
    offset = prior.wiener_error(shape[1:], rng) / np.float32(s**0.5)
    target = stand_in.noise(rng) - stand_in.normal(offset) + np.float32(s) * offset
    error = offset + solution.system.solve(target, np.zeros_like(target), _ITERATIONS)
    return np.float32(solution.noise**0.5) * error


def _images(frames: Frames, solution: Solution, planes: np.ndarray) -> np.ndarray:
    shading = frames.sensitivity.inverse_rss
    return np.stack([one_image(frames.backend.with_phase(image, solution.phase) * shading) for image in planes])
