"""Tracked frames solved again, all at once.

Tracking keeps one variance for a cell, and forgets which samples it came from. Here every frame's samples count for
all the others, for as long as the cell does not change.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sblmri.solvers.refine.time_prior import TimePrior
from sblmri.solvers.tracking.backend import aligned_empty
from sblmri.solvers.tracking.fields import smooth_phase
from sblmri.solvers.tracking.filter import FrameEstimate
from sblmri.solvers.tracking.inference import beyond_noise
from sblmri.solvers.tracking.posterior import Equations, Mean, conjugate_gradients


class JointProblem:
    """`frames` are each tracked from the one before, with the same maps and unit.

    Stacks are planes (frame, plane, y, x). `images` are the tracked ones, and `prior` has been learned from them.
    """

    def __init__(self, frames: Sequence[FrameEstimate], pause: Callable[[], None]) -> None:
        self.frames, self.context, self.pause = frames, frames[0].observation.context, pause
        images = [frame.state.image for frame in frames]
        self.phases = [smooth_phase(self.context, image) for image in images]
        self.images = np.stack(list(map(self.context.backend.without_phase, images, self.phases)))
        usual = float(np.median([frame.observation.noise for frame in frames]))
        self.prior = TimePrior(self.context, self.images, [frame.state.flow for frame in frames[1:]], usual, pause)
        self.weights = [self.prior.noise / (self.prior.noise - usual + frame.observation.noise) for frame in frames]

    def each_frame(self, work: Callable[[int], np.ndarray]) -> np.ndarray:
        """A stack of `work` for each frame, weighted by how little noise the frame has."""
        out = aligned_empty(*self.images.shape)
        for t, weight in enumerate(self.weights):
            self.pause()
            np.multiply(work(t), weight, out=out[t])
        return out

    def mean(self, target: np.ndarray, iterations: int, tolerance: float, from_images: bool = False) -> Mean:
        """The posterior mean for the stack `target`, which is Aᴴy. Its planes come flat."""
        stack, flat, prior = self.images.shape, (-1, *self.images.shape[2:]), self.prior

        def normal(planes: np.ndarray) -> np.ndarray:
            encodings, images = [frame.observation.encoding for frame in self.frames], planes.reshape(stack)
            return self.each_frame(lambda t: encodings[t].normal(images[t], self.phases[t])).reshape(flat)

        def shrink(planes: np.ndarray) -> np.ndarray:
            return prior.shrink(planes.reshape(stack)).reshape(flat)

        start = None
        if from_images:
            start = prior.shrink(self.images, with_moves=True).reshape(flat), self.images.reshape(flat).copy()
        equations = Equations(normal, shrink, prior.noise / prior.tau)
        enough = tolerance * prior.noise * 2 * self.context.settings.pixels * len(self.frames)
        settled = self.context.parameters.joint_settled * prior.noise**0.5
        return conjugate_gradients(
            self.context.backend, equations, target.reshape(flat), iterations, enough, start, settled
        )

    def solved(self) -> list[FrameEstimate]:
        """The frames with their refined images to show. A frame that is by itself has nothing to gain."""
        context, parameters, stack = self.context, self.context.parameters, self.images.shape
        if len(self.frames) == 1:
            return list(self.frames)
        target = self.each_frame(lambda t: self.frames[t].observation.target(self.phases[t]))
        iterations, tolerance = context.by_effort(parameters.joint_iterations), context.by_effort(parameters.tolerance)
        found = self.mean(target, iterations, tolerance, from_images=True)
        solved = []
        for frame, phase, weight, image, residual in zip(
            self.frames,
            self.phases,
            self.weights,
            found.image.reshape(stack),
            found.residual.reshape(stack),
            strict=True,
        ):
            self.pause()
            share = max(beyond_noise(frame.observation, residual / weight), parameters.refined_consistency)
            shown = context.backend.with_phase(image + share / weight * residual, phase)
            # The evidence of a frame's error stays that of its tracking: a joint fit leaves too little residual.
            mean = frame.inferred.mean._replace(iterations=found.iterations, converged=found.converged)
            solved.append(replace(frame, inferred=frame.inferred._replace(mean=mean, shown=shown)))
        return solved
