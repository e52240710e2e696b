"""The posterior mean of a cycle, from all the frames at once.

The beat is a ring of images, its knots, and a frame is linear in the two that it lies between. With A for all the
frames, motion included, and the prior's Wiener filter G, the mean solves

    (AᴴA + s (G⁻¹ − I)) μ = Aᴴy,    s = σ² / τ.

A pass over the frames gives the exact residual Aᴴ(y − Aμ). Between passes, conjugate gradients work on a stand-in for
AᴴA that ignores the breathing, and knows only how often each knot's k-space was measured. So the stand-in sets the
speed but not the answer, and neither its memory nor its time grows with the scan.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from sblmri.solvers.beat.frames import Frames
from sblmri.solvers.beat.motion import Still
from sblmri.solvers.beat.prior import CyclePrior, first_variances, learned_variances
from sblmri.solvers.tracking.backend import to_complex, to_planes
from sblmri.solvers.tracking.encoding import FrameEncoding
from sblmri.solvers.tracking.fields import smooth_phase
from sblmri.solvers.tracking.posterior import Equations, conjugate_gradients


class Comparison(NamedTuple):
    """One pass. `residual` is (knot, plane, y, x), and `misfits` are each frame's, for one real measurement.

    `coverage` (knot, y, x) or (knot, y, 1) is how often centred k-space was measured, with each frame shared between
    its two knots. `count` is the number of real measurements.
    """

    residual: np.ndarray
    coverage: np.ndarray
    misfits: np.ndarray
    weights: np.ndarray
    count: float


class StandIn:
    """For AᴴA. That of a gated cine is AᴴA itself."""

    def __init__(self, motion: Still, coverage: np.ndarray, phase: np.ndarray) -> None:
        self._frames, self._phase, self.coverage, self.damping = motion.frames, phase, coverage, np.float32(0)
        frames, parameters = motion.frames, motion.frames.job.parameters
        if type(motion) is Still:
            self._encodings = {number: each.encoding for number, each in frames.observations(motion.numbers)}
            return
        for axis in (1, 2):
            taps = [parameters.leak, 1 - 2 * parameters.leak, parameters.leak]
            self.coverage = ndimage.correlate1d(self.coverage, taps, axis, mode="wrap")
        self._encodings = dict(enumerate(map(frames.encoding_with, self.coverage)))
        # The breath carries tissue across the edges of the maps and of the image, which spreads it over k-space.
        maps = frames.sensitivity.maps * to_complex(phase, frames.shape[1])[:, None]
        modes = "wrap", "wrap" if coverage.shape[2] > 1 else "nearest"
        rough = np.sum(abs(maps - ndimage.gaussian_filter(maps, 1.5, mode=modes, axes=(2, 3))) ** 2, axis=1)
        rough = ndimage.maximum_filter(rough, 2 * round(motion.reach / 2) + 1, mode=modes, axes=(1, 2))
        rough = ndimage.gaussian_filter(rough, 1, mode=modes, axes=(1, 2))
        unseen = 1 - np.sum(abs(maps) ** 2, axis=1)
        damping = (parameters.damping + unseen) * coverage.mean() + parameters.edges * rough * coverage.max()
        self.damping = to_planes(damping * (1 + 1j))

    def normal(self, images: np.ndarray) -> np.ndarray:
        self._frames.job.pause()
        out = images * self.damping
        for knot, encoding in self._encodings.items():
            out[knot] += encoding.normal(images[knot], self._phase)
        return out

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """A draw of Aᴴw, for noise w of unit variance."""
        maps, draws = self._frames.sensitivity.maps, []
        for coverage in self.coverage:
            white = rng.standard_normal((*maps.shape[1:], 2), np.float32).view(np.complex64)[..., 0]
            seen = scipy.fft.ifft2(white * np.sqrt(scipy.fft.ifftshift(coverage)), norm="ortho")
            draws.append(self._frames.backend.without_phase(np.sum(maps.conj() * seen, axis=1), self._phase))
        return np.stack(draws)


class System(NamedTuple):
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
    frames, parameters, backend = motion.frames, motion.frames.job.parameters, motion.frames.backend
    context, passes = frames.context, frames.context.by_effort(parameters.passes)
    phase = backend.unit_phase(np.ones(context.seen.shape, np.complex64), context.seen)
    mean = last = np.zeros((motion.knots, *phase.shape), np.float32)
    comparison, noise, usual = _compare(motion, mean, phase, np.inf), frames.noise, np.inf
    rough, signal = _gridded(comparison), float(comparison.misfits[motion.numbers].mean())
    variances = first_variances(frames, rough, motion.knots)
    energy, determined = context.mean_of(context.energies(rough)), None
    excess = np.geomspace(
        parameters.first_noise * energy, parameters.last_noise * noise + 1e-6 * energy, passes * parameters.updates
    )
    for done in range(passes):
        if done:
            if done in parameters.fits:
                follow = motion.fit(mean, phase, comparison.weights, comparison.coverage.sum(axis=0))
                mean, last = follow(mean), follow(last)
            comparison = _compare(motion, mean, phase, usual if done > 1 else np.inf)
            usual = float(np.median(comparison.misfits[motion.numbers]))
            noise = _noise(frames, usual, comparison.count, determined[1])
        stand_in, before = StandIn(motion, comparison.coverage, phase), mean
        target = comparison.residual + stand_in.normal(mean)
        s = parameters.tempering * float(comparison.coverage.mean())
        measured = parameters.d * backend.wavelets.band_means(comparison.coverage.mean(axis=0)) + 1e-3 * s
        for update in range(parameters.updates):
            assumed = noise + float(excess[done * parameters.updates + update])
            if determined:
                variances = learned_variances(frames, mean, determined, assumed)
            system = System(frames, stand_in, CyclePrior(frames, *(assumed / s / each for each in variances)), s)
            mean = system.solve(target, mean, parameters.iterations)
            determined = variances.determined(measured / assumed)
        mean, last = mean + parameters.momentum * (0 < done < passes - 2) * (mean - last), mean
        if done < 2:
            turned = smooth_phase(context, backend.with_phase(mean.mean(axis=0), phase))
            mean, last = (
                np.stack([backend.without_phase(backend.with_phase(image, phase), turned) for image in images])
                for images in (mean, last)
            )
            phase = turned
        if HOOK:
            HOOK(motion, mean, phase, comparison)
    iterations, weight = len(excess) * parameters.iterations, float(comparison.weights[motion.numbers].mean())
    unexplained = max(usual - frames.noise, 0) / signal
    return Solution(mean, before, phase, system, assumed, unexplained, weight, motion.reach > 0, iterations)


def _noise(frames: Frames, misfit: float, count: float, determined: np.ndarray) -> float:
    """The paper's update of σ², from the misfit and the number of unknowns that were fitted to the `count` samples."""
    if given := frames.job.settings.noise_std:
        return (given / frames.unit) ** 2 / 2
    fitted = frames.context.mean_of(determined.mean(axis=0)) * len(determined) * 2 * frames.job.settings.pixels
    tracking = frames.context.parameters
    learned = misfit / (1 - min(fitted / count, tracking.most_absorbed))
    return float(
        np.clip(learned, frames.noise / tracking.most_noise_reduction, frames.noise)
    ) + frames.job.parameters.model_error * max(learned - frames.noise, 0)


HOOK = None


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
        weights[number] = weight = 1 / (1 + parameters.outlier_slope * max(excess, 0) * (view.flow is not None))
        if covered.shape[1] > coverage.shape[2]:
            coverage = coverage.repeat(covered.shape[1], 2)
        residual = motion.back(residual, view)
        for knot, share in zip(view.knots, view.shares, strict=True):
            total[knot] += np.float32(weight * share) * residual
            coverage[knot] += np.float32(weight * share) * covered
        count += float(weight * observation.encoding.count)
    return Comparison(total, coverage, misfits, weights, count)
