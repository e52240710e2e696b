"""When the past may mislead, as after a change of scene or between echoes, and how to tell whether it did."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.inference import Inferred
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.past import Past
from sblmri.solvers.tracking.planes import inner
from sblmri.solvers.tracking.prediction import Prediction


class Doubts(NamedTuple):
    """Whether a frame's change is solved from nothing, and whether the frame is also solved alone."""

    is_unexpected: bool = False
    is_suspect: bool = False


def doubts(
    observation: Observation, past: Past, prediction: Prediction, worsening: float, still_missed: float
) -> Doubts:
    """The innovation has grown by the factor `worsening`. `still_missed` is near 1 where the same lines repeat."""
    if not observation.sensing.can_stand_alone:
        return Doubts()
    parameters = observation.model.parameters
    if not parameters.carries_mean:
        return Doubts(worsening > parameters.alarm)
    is_due = parameters.staleness * past.lead < parameters.clear_lead or worsening > parameters.setback
    if is_due and unexplained_edges(observation, prediction) > parameters.suspicion:
        return Doubts(True, True)
    repeats = still_missed > parameters.repetition
    is_large = repeats and unexplained_share(observation, prediction) > parameters.large_change
    return Doubts(is_large or worsening > parameters.alarm)


def unsteadiness(observation: Observation, past: Past, gain: complex) -> float:
    """As in `Past`. Where no line is in every frame, such a change also spoils the mean that gives the maps."""
    kept, present = observation.model.parameters.ghost_persistence, min(abs(gain - 1) ** 2, 1)
    return kept * past.unsteadiness + (1 - kept) * present * observation.sensing.plain_step / observation.sensing.coils


def unexplained_share(observation: Observation, prediction: Prediction) -> float:
    """The share of the frame, beyond noise, that the prediction misses."""
    whole, of_noise = observation.sensing.backprojection, observation.model.parameters.noise_allowance
    return (prediction.innovation - of_noise * observation.noise_energy) / (inner(whole, whole) + 1e-100)


def unexplained_edges(observation: Observation, prediction: Prediction) -> float:
    """The share of the frame's edges, beyond noise, that the prediction misses. Some rows are enough to tell."""
    model, sensing, _ = observation
    pace = max(1, model.passes.height // 32)
    left, whole = prediction.residual[:, ::pace, : model.passes.width], sensing.backprojection[:, ::pace]
    left, whole = np.diff(left), np.diff(whole)
    of_noise = observation.noise_energy * left[:2].size / model.settings.pixels
    beyond_noise = inner(left, left) - model.parameters.noise_allowance * of_noise
    return beyond_noise / max(inner(whole, whole) - of_noise, of_noise, 1e-100)


def description_length(observation: Observation, inferred: Inferred) -> float:
    """−log evidence for each unknown, but for a constant: of two that fit the data, the sparser is likelier."""
    model, sensing, noise = observation
    return model.mean_of(np.log1p(inferred.energies * (sensing.share / noise)))
