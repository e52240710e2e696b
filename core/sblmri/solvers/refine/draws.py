"""Plausible errors of a joint solve: what it would get wrong if the noise and the truth were drawn anew.

With noise n, and a truth that strays from the prior's mean by d, the posterior mean errs by the e that solves

    (AᴴA + σ²P) e = Aᴴn − σ²P d.

That is the solve's own system, so e has the true error's correlations: between pixels, between a place and its
aliases, and between the frames that lean on each other. The second term is the prior's bias.

That takes the solve as exact, and the maps and variances as known. They are not, and what suffers is the part of a
large change that its own frame does not measure. So a draw also errs by a random share of that part.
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
    parameters, errors = context.parameters, []
    for t, (error, phase) in enumerate(zip(found.image.reshape(stack), problem.phases, strict=True)):
        problem.pause()
        error = parameters.draw_scale * error + parameters.draw_unmeasured * _unmeasured(problem, t, chances[t])
        errors.append(context.backend.with_phase(error, phase))
    return errors


def _unmeasured(problem: JointProblem, t: int, chance: np.random.Generator) -> np.ndarray:
    """(I − AᴴA) of a random mixture of the changes before and after frame t.

    Exact copies count half: evenly spaced lines leave no gap that the coils and the next frames cannot fill.
    """
    images, (earlier, later) = problem.images, (chance.standard_normal(2) / 2**0.5).tolist()
    change = earlier * (images[t] - images[max(t - 1, 0)]) + later * (images[min(t + 1, len(images) - 1)] - images[t])
    observation = problem.frames[t].observation
    return (1 - observation.coherence / 2) * (change - observation.encoding.normal(change, problem.phases[t]))


def _noise(observation: Observation, phase: np.ndarray, chance: np.random.Generator) -> np.ndarray:
    """Aᴴn."""
    context, frame = observation.context, observation.encoding.frame
    kspace = chance.standard_normal((*frame.kspace.shape, 2), np.float32).view(np.complex64)[..., 0]
    kspace *= observation.noise**0.5 * observation.encoding.fourier.measured
    return context.backend.without_phase(context.encoding(replace(frame, kspace=kspace)).backprojection, phase)
