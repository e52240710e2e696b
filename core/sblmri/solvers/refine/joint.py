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
from sblmri.solvers.tracking.posterior import Equations, conjugate_gradients


def solve_jointly(frames: Sequence[FrameEstimate], pause: Callable[[], None]) -> list[FrameEstimate]:
    """Two or more `frames`, each tracked from the one before, with the same maps and unit."""
    context, observations = frames[0].observation.context, [frame.observation for frame in frames]
    parameters, backend = context.parameters, context.backend
    phases = [smooth_phase(context, frame.state.image) for frame in frames]
    images = np.stack(list(map(backend.without_phase, [frame.state.image for frame in frames], phases)))
    usual = float(np.median([observation.noise for observation in observations]))
    prior = TimePrior(context, images, [frame.state.flow for frame in frames[1:]], usual, pause)
    weights = [prior.noise / (prior.noise - usual + observation.noise) for observation in observations]
    stack, flat = images.shape, (-1, *images.shape[2:])

    def each_frame(work: Callable[[int], np.ndarray]) -> np.ndarray:
        out = aligned_empty(*stack)
        for t, weight in enumerate(weights):
            pause()
            np.multiply(work(t), weight, out=out[t])
        return out.reshape(flat)

    def normal(planes: np.ndarray) -> np.ndarray:
        return each_frame(lambda t: observations[t].encoding.normal(planes.reshape(stack)[t], phases[t]))

    def shrink(planes: np.ndarray) -> np.ndarray:
        return prior.shrink(planes.reshape(stack)).reshape(flat)

    equations = Equations(normal, shrink, prior.noise / prior.tau)
    target = each_frame(lambda t: observations[t].target(phases[t]))
    start = prior.shrink(images, with_moves=True).reshape(flat), images.reshape(flat)
    enough = context.by_effort(parameters.tolerance) * prior.noise * 2 * context.settings.pixels * len(frames)
    found = conjugate_gradients(
        backend, equations, target, context.by_effort(parameters.joint_iterations), enough, start
    )

    solved = []
    for frame, phase, weight, image, residual in zip(
        frames, phases, weights, found.image.reshape(stack), found.residual.reshape(stack), strict=True
    ):
        pause()
        share = max(beyond_noise(frame.observation, residual / weight), parameters.refined_consistency)
        shown = backend.with_phase(image + share / weight * residual, phase)
        # The evidence of a frame's error stays that of its tracking: a joint fit leaves too little residual to tell it.
        mean = frame.inferred.mean._replace(iterations=found.iterations, converged=found.converged)
        solved.append(replace(frame, inferred=frame.inferred._replace(mean=mean, shown=shown)))
    return solved
