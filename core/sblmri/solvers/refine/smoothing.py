"""One frame solved again, between the frames on both its sides.

Each neighbour gives a prediction m_k, and hindsight gives its variance v_k in each cell. The two are weighed by
their precisions, so the prior mean keeps to the side that agrees, and a sudden change is not smeared:

    m = v · (m_1 / v_1 + m_2 / v_2),    1 / v = 1 / v_1 + 1 / v_2
"""

from collections.abc import Sequence

import numpy as np

from sblmri.solvers.tracking.inference import solve_as_expected
from sblmri.solvers.tracking.past import Past
from sblmri.solvers.tracking.phase import smooth_phase
from sblmri.solvers.tracking.planes import complex_inner, inner, turned
from sblmri.solvers.tracking.prediction import Prediction, faded
from sblmri.solvers.tracking.tracking import Present
from sblmri.solvers.tracking.uncertainty import posterior_variance


def smooth(present: Present, neighbours: Sequence[Past]) -> Present:
    """`present` is the frame as tracked. Each of one or two neighbours has the `flow` from it to this frame."""
    observation, own = present.observation, present.now
    model, _, noise = observation
    parameters, passes = model.parameters, model.passes
    phase = smooth_phase(model, own.image)
    guess = passes.without_phase(own.image, phase)

    def prediction_from(neighbour: Past) -> tuple[np.ndarray, np.ndarray]:
        moved = passes.without_phase(neighbour.image, phase)
        moved = passes.warp(moved, neighbour.flow) if neighbour.flow.size else moved
        gain = complex_inner(moved, guess) / (inner(moved, moved) + 1e-30)
        moved, weights = turned(moved, gain), (parameters.hindsight, parameters.foresight * abs(gain) ** 2)
        foreseen = passes.mixed(neighbour.changes, neighbour.variance, (1, 1))
        return moved, passes.mixed(model.energies(guess - moved), foreseen, weights, parameters.floor * noise)

    (mean, variance), *others = map(prediction_from, neighbours)
    for other, other_variance in others:
        weight = variance / (variance + other_variance)
        mean, variance = mean + passes.shrink(weight, other - mean), other_variance * weight
    mean = faded(model, mean, variance, model.energies(guess))
    residual = observation.residual(mean, phase)
    prediction = Prediction(phase, mean, residual, model.energy(residual), mean, own.flow, 1.0)
    # Half of the variance is the neighbours' own error, which the data cannot talk down.
    usual = np.max([neighbour.changes[:, -1] + neighbour.variance[:, -1] for neighbour in neighbours], axis=0)
    inferred = solve_as_expected(observation, prediction, variance / 2, variance / 2, usual)
    now = own._replace(image=inferred.image, variance=posterior_variance(observation, inferred.variances))
    return Present(observation, inferred, now, variance * (variance > parameters.support_level * noise))
