"""Plausible errors of a joint solve: what it would get wrong if the noise and the truth were drawn anew.

With noise n, and a truth that strays from the prior's mean by d, the posterior mean errs by the e that solves

    (AᴴA + σ²P) e = Aᴴn − σ²P d.

That is the solve's own system, so e has the true error's correlations: between pixels, between a place and its
aliases, and between the frames that lean on each other. The second term is the prior's bias.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sblmri.solvers.refine.joint import JointProblem
from sblmri.solvers.tracking.observation import Observation


def drawn_errors(problem: JointProblem, numbers: Sequence[int], seed: int, draw: int) -> list[np.ndarray]:
    """Complex (set, y, x) for each frame. A frame's `number` fixes its chances, so that blocks that overlap agree."""
    context, stack = problem.context, problem.images.shape
    chances = [np.random.default_rng([seed, draw, number]) for number in numbers]

    def noise(t: int) -> np.ndarray:
        return _noise(problem.frames[t].observation, problem.phases[t], chances[t])

    measured = problem.each_frame(noise)
    target = measured + problem.prior.pull_of_a_draw(chances)
    found = problem.mean(target, context.by_effort(context.parameters.draw_iterations), 0)
    return [
        context.backend.with_phase(error, phase)
        for error, phase in zip(found.image.reshape(stack), problem.phases, strict=True)
    ]


def _noise(observation: Observation, phase: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    """Aᴴn."""
    context, frame = observation.context, observation.encoding.frame
    kspace = chance.standard_normal((*frame.kspace.shape, 2), np.float32).view(np.complex64)[..., 0]
    kspace *= observation.noise**0.5 * observation.encoding.fourier.measured
    return context.backend.without_phase(context.encoding(replace(frame, kspace=kspace)).backprojection, phase)
