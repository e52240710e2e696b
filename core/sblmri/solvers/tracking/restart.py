"""Change detection: when the past may mislead, as in a new scene or between echoes, and how to tell whether it did."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.backend import inner
from sblmri.solvers.tracking.inference import Inferred
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.predictors import Prediction


class Detection(NamedTuple):
    """Whether a frame's change gets a cold start, and whether the frame is also solved alone."""

    is_unexpected: bool = False
    is_suspect: bool = False


def detect_change(prediction: Prediction) -> Detection:
    observation, last = prediction.observation, prediction.state
    if not observation.encoding.is_unfoldable:
        return Detection()
    parameters = observation.context.parameters
    worsening = prediction.surprise / (prediction.brightness**2 * last.innovation + 1e-100)
    if not parameters.carries_mean:
        return Detection(worsening > parameters.alarm)
    is_due = parameters.staleness * last.lead < parameters.clear_lead or worsening > parameters.setback
    if is_due and _unexplained_edges(prediction) > parameters.suspicion:
        return Detection(True, True)
    return Detection()


def unsteadiness(prediction: Prediction) -> float:
    """As in `FilterState`. Where no line is in every frame, such a change also spoils the mean that gives the maps."""
    encoding, kept = prediction.observation.encoding, prediction.observation.context.parameters.ghost_persistence
    present = min(abs(prediction.gain - 1) ** 2, 1) * encoding.interleave_step / encoding.coils
    return kept * prediction.state.unsteadiness + (1 - kept) * present


def description_length(observation: Observation, inferred: Inferred) -> float:
    """−log evidence for each unknown, but for a constant: of two that fit the data, the sparser is likelier."""
    return observation.context.mean_of(np.log1p(inferred.energies * (observation.encoding.share / observation.noise)))


def _unexplained_edges(prediction: Prediction) -> float:
    """The share of the frame's edges, beyond noise, that the prediction misses. Some rows are enough to tell."""
    observation, context = prediction.observation, prediction.observation.context
    pace = max(1, context.backend.height // 32)
    left = np.diff(prediction.residual[:, ::pace, : context.backend.width])
    whole = np.diff(observation.encoding.backprojection[:, ::pace])
    of_noise = observation.noise_energy * left[:2].size / context.settings.pixels
    beyond_noise = inner(left, left) - context.parameters.noise_allowance * of_noise
    return beyond_noise / max(inner(whole, whole) - of_noise, of_noise, 1e-100)
