"""When the past may mislead, as after a change of scene or between echoes, and how to tell whether it did."""

import numpy as np

from sblmri.data.measurements import CartesianMeasurements
from sblmri.solvers.tracking.inference import Inferred
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.planes import inner
from sblmri.solvers.tracking.pooling import is_lattice, lacks_centre
from sblmri.solvers.tracking.prediction import Prediction


def can_stand_alone(observation: Observation) -> bool:
    """One interleave with no centre cannot, unless there are coils to spare: it would be unfolded wrongly."""
    sensing, frame = observation.sensing, observation.sensing.frame
    if not (
        isinstance(frame, CartesianMeasurements) and is_lattice(frame.lines) and lacks_centre(sensing.coverage > 0)
    ):
        return True
    return sensing.coils >= 2 * int(np.diff(frame.lines).max())


def unexplained_share(observation: Observation, prediction: Prediction) -> float:
    """The share of the frame, beyond noise, that the prediction misses."""
    model, sensing, noise = observation
    of_noise = 2 * noise * sensing.share * model.settings.pixels
    return (prediction.innovation - 1.5 * of_noise) / (inner(sensing.backprojection, sensing.backprojection) + 1e-100)


def unexplained_edges(observation: Observation, prediction: Prediction) -> float:
    """The share of the frame's edges, beyond noise, that the prediction misses. Some rows are enough to tell."""
    model, sensing, noise = observation
    pace = max(1, model.passes.height // 32)
    left, whole = prediction.residual[:, ::pace, : model.passes.width], sensing.backprojection[:, ::pace]
    left, whole = np.diff(left), np.diff(whole)
    of_noise = 2 * noise * sensing.share * left[:2].size
    return (inner(left, left) - 1.5 * of_noise) / max(inner(whole, whole) - of_noise, of_noise, 1e-100)


def description_length(observation: Observation, inferred: Inferred) -> float:
    """−log evidence for each unknown, but for a constant: of two that fit the data, the sparser is likelier."""
    model, sensing, noise = observation
    return model.mean_of(np.log1p(inferred.energies * (sensing.share / noise)))
