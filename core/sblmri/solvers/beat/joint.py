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
from sblmri.solvers.beat.prior import CyclePrior, energies_of, learned_prior
from sblmri.solvers.tracking.backend import to_planes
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
        # The breath also brings into view what no coil sees at rest.
        unseen = 1 - np.sum(abs(frames.sensitivity.maps) ** 2, axis=1)
        self.damping = coverage.mean() * to_planes((parameters.damping + unseen) * (1 + 1j))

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

    def solve(self, target: np.ndarray, dual: np.ndarray, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        """The search begins at G `dual`. The mean comes with its own dual, G⁻¹ mean."""
        ring, flat = target.shape, (-1, *target.shape[2:])
        equations = Equations(
            lambda planes: self.stand_in.normal(planes.reshape(ring)).reshape(flat),
            lambda planes: self.prior.shrink(planes.reshape(ring)).reshape(flat),
            self.s,
        )
        mean, dual = self.prior.shrink(dual), dual.copy()
        start = mean.reshape(flat), dual.reshape(flat)
        conjugate_gradients(self.frames.backend, equations, target.reshape(flat), iterations + 1, 0, start)
        return mean, dual


class Solution(NamedTuple):
    """`mean` is (knot, plane, y, x), without the smooth `phase`. `noise` is σ², and `moved` the last pass's change."""

    mean: np.ndarray
    phase: np.ndarray
    system: System
    comparison: Comparison
    noise: float
    iterations: int
    moved: np.ndarray


def solve_jointly(motion: Still) -> Solution:
    """In turn: the motion, the residual, and the mean with its variances."""
    frames, parameters, backend = motion.frames, motion.frames.job.parameters, motion.frames.backend
    seen = frames.sensitivity.seen
    phase = backend.unit_phase(np.ones(seen.shape, np.complex64), seen)
    mean = dual = np.zeros((motion.knots, *phase.shape), np.float32)
    passes, usual = frames.context.by_effort(parameters.passes), np.inf
    comparison = _compare(motion, mean, phase, usual)
    for done in range(passes):
        if done:
            if done in parameters.fits:
                follow = motion.fit(
                    mean, phase, comparison.weights, comparison.coverage.sum(axis=0) / comparison.weights.sum()
                )
                mean, last = follow(mean), follow(last)
            comparison = _compare(motion, mean, phase, usual if done > 1 else np.inf)
            usual = float(np.median(comparison.misfits[motion.numbers]))
        stand_in, before = StandIn(motion, comparison.coverage, phase), mean
        target = comparison.residual + stand_in.normal(mean)
        s = parameters.tempering * float(comparison.coverage.mean())
        noise = frames.noise
        for update in range(parameters.updates):
            if done or update:
                own, changes = energies_of(frames, mean)
                level = float(changes.mean(axis=(0, 1, 3, 4)) @ backend.wavelets.shares)
                assumed = (
                    noise
                    + parameters.model_error * level
                    + first * parameters.cooling ** (done * parameters.updates + update)
                )
            else:
                own, _ = energies_of(frames, _gridded(target, comparison.coverage))
                own += own.mean(axis=(1, 3, 4), keepdims=True)
                changes = parameters.first_change * own
                first = parameters.first_noise * float(own.mean(axis=(0, 1, 3, 4)) @ backend.wavelets.shares)
                assumed = noise + first
            system = System(frames, stand_in, learned_prior(frames, own, changes, assumed, assumed / s), s)
            mean, dual = system.solve(target, mean, parameters.iterations)
        moved = mean - before
        if 0 < done < passes - 1:
            mean, last = mean + parameters.momentum * (mean - last), mean
        else:
            last = mean
        if done < 2 and done < passes - 1:
            turned = smooth_phase(frames.context, backend.with_phase(mean.mean(axis=0), phase))
            mean, last = (
                np.stack([backend.without_phase(backend.with_phase(image, phase), turned) for image in images])
                for images in (mean, last)
            )
            phase = turned
        if HOOK:
            HOOK(motion, mean, phase, comparison)
    iterations = passes * parameters.updates * parameters.iterations
    return Solution(mean, phase, system, comparison, assumed, iterations, moved)


HOOK = None


def _density(encoding: FrameEncoding) -> np.ndarray:
    """The weight of a frame's samples in each cell of centred k-space. Unlike its coverage, that may exceed one."""
    if encoding.weights is None or encoding.on_grid:
        return encoding.coverage
    cells = np.rint(encoding.fourier.positions).astype(int) + np.floor_divide(encoding.shape, 2)
    places = np.ravel_multi_index(tuple(cells.T), encoding.shape, "wrap")
    return np.bincount(places, encoding.weights, np.prod(encoding.shape)).astype(np.float32).reshape(encoding.shape)


def _gridded(backprojection: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """The mean of all the frames, roughly, at every knot."""
    total = ndimage.gaussian_filter(coverage.sum(axis=0), 1)
    total = scipy.fft.ifftshift(ndimage.zoom(total, np.divide(backprojection.shape[2:], total.shape), order=1))
    image = scipy.fft.ifft2(scipy.fft.fft2(backprojection.sum(axis=0)) / (total + 0.1 * total.mean())).real
    return np.repeat(image[None], len(coverage), axis=0)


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
        count += weight * observation.encoding.count
    return Comparison(total, coverage, misfits, weights, count)
