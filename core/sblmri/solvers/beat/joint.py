"""The posterior mean of a cycle, from all the frames at once.

The beat is a ring of images, its knots, and a frame is linear in the two that it lies between. With A for all the
frames, motion included, and the prior's Wiener filter G, the mean solves

    (AᴴA + s (G⁻¹ − I)) μ = Aᴴy,    s = σ² / τ.

A pass over the frames gives the exact residual Aᴴ(y − Aμ). Between passes, conjugate gradients work on a stand-in for
AᴴA, whose memory and time do not grow with the scan. The stand-in sets the speed, but not the answer.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from sblmri.solvers.beat.frames import Frames
from sblmri.solvers.beat.motion import Still
from sblmri.solvers.beat.prior import CyclePrior, first_variances, learned_variances
from sblmri.solvers.beat.stand_in import StandIn
from sblmri.solvers.tracking.encoding import FrameEncoding
from sblmri.solvers.tracking.fields import smooth_phase
from sblmri.solvers.tracking.posterior import Equations, conjugate_gradients

_LEAST_NOISE = 1e-6
"""Against the mean energy of the image. Single precision needs it where the samples have no noise."""


class Comparison(NamedTuple):
    """One pass. `residual` is (knot, plane, y, x), and `misfits` are each frame's, for one real measurement.

    `coverage` (knot, y, x) or (knot, y, 1) is how often centred k-space was measured, with each frame shared between
    its two knots. `samples` is the number of real measurements.
    """

    residual: np.ndarray
    coverage: np.ndarray
    misfits: np.ndarray
    weights: np.ndarray
    samples: float


class System(NamedTuple):
    """The equations, with the stand-in."""

    frames: Frames
    stand_in: StandIn
    prior: CyclePrior
    s: float

    def solve(self, target: np.ndarray, start: np.ndarray, iterations: int) -> np.ndarray:
        """The search begins at G `start`."""
        ring, flat = target.shape, (-1, *target.shape[2:])
        equations = Equations(
            lambda planes: self.stand_in.normal(planes.reshape(ring)).reshape(flat),
            lambda planes: self.prior.shrink(planes.reshape(ring)).reshape(flat),
            self.s,
        )
        pair = self.prior.shrink(start).reshape(flat), start.reshape(flat).copy()
        found = conjugate_gradients(self.frames.backend, equations, target.reshape(flat), iterations + 1, 0, pair)
        return found.image.reshape(ring)


class Solution(NamedTuple):
    """`mean` is (knot, plane, y, x), without the smooth `phase`, and `before` is what it was a pass earlier.

    `noise` is the σ² that was assumed. `unexplained` is the share of the samples' energy that is left beyond their
    noise, and `weight` is how much a frame counted on average.
    """

    mean: np.ndarray
    before: np.ndarray
    phase: np.ndarray
    system: System
    noise: float
    unexplained: float
    weight: float
    has_moved: bool
    iterations: int


def solve_jointly(motion: Still) -> Solution:
    """In turn: the motion, the residual, and the mean with its variances.

    The noise that is assumed starts high and falls to σ², so that still tissue is tied across the beat before its
    aliases can pass for change.
    """
    frames, parameters, context = motion.frames, motion.frames.job.parameters, motion.frames.context
    phase = frames.backend.unit_phase(np.ones(context.seen.shape, np.complex64), context.seen)
    mean = last = np.zeros((motion.knots, *phase.shape), np.float32)
    comparison, noise, usual = _compare(motion, mean, phase, np.inf), frames.noise, np.inf
    rough, signal = _gridded(comparison), float(comparison.misfits[motion.numbers].mean())
    variances, energy = first_variances(frames, rough, motion.knots), context.mean_of(context.energies(rough))
    passes, determined = context.by_effort(parameters.passes), None
    ends = parameters.first_noise * energy, parameters.last_noise * noise + _LEAST_NOISE * energy
    cooling = np.geomspace(*ends, passes * parameters.updates)
    for done, excesses in enumerate(cooling.reshape(passes, -1).tolist()):
        if determined:
            follow = motion.fit(mean, phase, comparison.weights, comparison.coverage.sum(axis=0))
            mean, last = follow(mean), follow(last)
            comparison = _compare(motion, mean, phase, max(usual, parameters.least_misfit * signal))
            usual = float(np.median(comparison.misfits[motion.numbers]))
            noise = _noise(frames, usual, comparison.samples, determined[1])
        stand_in, before = StandIn(motion, comparison.coverage, phase), mean
        target = comparison.residual + stand_in.normal(mean)
        s = parameters.tempering * float(comparison.coverage.mean())
        measured = frames.backend.wavelets.band_means(comparison.coverage.mean(axis=0)) + 1e-3 * s
        for excess in excesses:
            assumed = noise + excess
            if determined:
                variances = learned_variances(frames, mean, determined, assumed)
            prior = CyclePrior(frames, assumed / s / variances.own, assumed / s / variances.changes)
            system = System(frames, stand_in, prior, s)
            mean, determined = (
                system.solve(target, mean, parameters.iterations),
                variances.determined(measured / assumed),
            )
        mean, last = mean + parameters.momentum * (0 < done < passes - 2) * (mean - last), mean
        if done < 2:
            old, phase = phase, smooth_phase(context, frames.backend.with_phase(mean.mean(axis=0), phase))
            mean, last = (_turned(frames, images, old, phase) for images in (mean, last))
    unexplained, weight = max(usual - frames.noise, 0) / signal, float(comparison.weights[motion.numbers].mean())
    iterations = len(cooling) * parameters.iterations
    return Solution(mean, before, phase, system, assumed, unexplained, weight, motion.has_moved, iterations)


def _turned(frames: Frames, images: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.stack([frames.backend.without_phase(frames.backend.with_phase(image, old), new) for image in images])


def _noise(frames: Frames, misfit: float, count: float, determined: np.ndarray) -> float:
    """The paper's update of σ², from the misfit and the number of unknowns that were fitted to the `count` samples.

    What exceeds the calibration's bound is the model's own error. That counts for more, as it does not average out.
    """
    if given := frames.job.settings.noise_std:
        return (given / frames.unit) ** 2 / 2
    fitted = frames.context.mean_of(determined.mean(axis=0)) * len(determined) * 2 * frames.job.settings.pixels
    tracking, bound = frames.context.parameters, frames.noise
    learned = misfit / (1 - min(fitted / count, tracking.most_absorbed))
    beyond = frames.job.parameters.model_error * max(learned - bound, 0)
    return min(max(learned, bound / tracking.most_noise_reduction), bound) + beyond


def _density(encoding: FrameEncoding) -> np.ndarray:
    """The weight of a frame's samples in each cell of centred k-space. Unlike its coverage, that may exceed one."""
    if encoding.weights is None or encoding.on_grid:
        return encoding.coverage
    cells = np.rint(encoding.fourier.positions).astype(int) + np.floor_divide(encoding.shape, 2)
    places = np.ravel_multi_index(tuple(cells.T), encoding.shape, "wrap")
    return np.bincount(places, encoding.weights, np.prod(encoding.shape)).astype(np.float32).reshape(encoding.shape)


def _gridded(comparison: Comparison) -> np.ndarray:
    """The mean of all the frames, roughly, from the first pass."""
    total, summed = ndimage.gaussian_filter(comparison.coverage.sum(axis=0), 1), comparison.residual.sum(axis=0)
    total = scipy.fft.ifftshift(ndimage.zoom(total, np.divide(summed.shape[1:], total.shape), order=1))
    return np.ascontiguousarray(scipy.fft.ifft2(scipy.fft.fft2(summed) / (total + 0.1 * total.mean())).real)


def _compare(motion: Still, mean: np.ndarray, phase: np.ndarray, usual_misfit: float) -> Comparison:
    """A frame that fits much worse than is usual counts for less, as when the breath takes tissue out of the slice."""
    frames, parameters, backend = motion.frames, motion.frames.job.parameters, motion.frames.backend
    total, count = np.zeros_like(mean), 0.0
    coverage = np.zeros((motion.knots, frames.shape[0], 1), np.float32)
    misfits, weights = np.zeros((2, len(frames.stamps)))
    for number, observation in frames.observations(motion.numbers):
        view, covered = motion.view(number, phase), _density(observation.encoding)
        image = motion.forward(backend.blend([mean[knot] for knot in view.knots], view.shares), view)
        residual = observation.residual(image, view.phase)
        misfits[number] = observation.misfit(image, view.phase, residual)
        excess = misfits[number] / max(usual_misfit, frames.noise, 1e-30) - parameters.tolerated_misfit
        weights[number] = weight = 1 / (1 + parameters.outlier_slope * max(excess, 0) * motion.has_moved)
        if covered.shape[1] > coverage.shape[2]:
            coverage = coverage.repeat(covered.shape[1], 2)
        residual = motion.back(residual, view)
        for knot, share in zip(view.knots, view.shares, strict=True):
            total[knot] += np.float32(weight * share) * residual
            coverage[knot] += np.float32(weight * share) * covered
        count += float(weight * observation.encoding.count)
    return Comparison(total, coverage, misfits, weights, count)
