"""From the past and one observation to the present."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking import doubt
from sblmri.solvers.tracking.inference import Inferred, solve_as_expected, solve_from_nothing
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.parameters import Causes
from sblmri.solvers.tracking.past import NONE, Past
from sblmri.solvers.tracking.prediction import Prediction, predict
from sblmri.solvers.tracking.recall import Memory
from sblmri.solvers.tracking.uncertainty import blind_variance, posterior_variance


class Present(NamedTuple):
    """A solved frame, and what it leaves to the next. `expected` is B, and None for a frame solved alone."""

    observation: Observation
    inferred: Inferred
    now: Past
    expected: np.ndarray | None

    @property
    def is_alone(self) -> bool:
        return self.expected is None

    @property
    def error_weights(self) -> Causes[float]:
        parameters = self.observation.model.parameters
        return parameters.alone_weights if self.is_alone else parameters.tracked_weights


def begin(observation: Observation, unit: float) -> Present:
    """A frame solved alone, by plain SBL."""
    inferred, (model, sensing, _) = solve_from_nothing(observation), observation
    changes = inferred.energies
    if model.parameters.carries_mean:
        changes = model.parameters.first_changes * np.sqrt(changes) * float(changes.mean()) ** 0.5
    variance = posterior_variance(observation, inferred.variances)
    blind = blind_variance(observation, inferred)
    return Present(
        observation, inferred, Past(inferred.image, changes, variance, NONE, sensing.coverage, blind, unit), None
    )


def follow(observation: Observation, past: Past, prediction: Prediction, memory: Memory) -> Present:
    """A frame as a change from the past, unless the past misleads and the frame is simpler alone."""
    model, sensing, noise = observation
    parameters, passes, scale = model.parameters, model.passes, prediction.brightness**2
    innovation, prediction = prediction.innovation, predict(observation, prediction, memory, past.shared)
    moved = prediction.mean is not prediction.still
    motion = model.energies(passes.blend([prediction.mean, prediction.still], [1, -1])) if moved else past.changes
    weights = parameters.process_scale * scale, parameters.motion_error * moved
    expected = passes.mixed(past.changes, motion, weights, least=parameters.support_level * noise)
    inherited = passes.blend([past.variance], [parameters.inherited * scale * parameters.carries_mean])

    still_missed = _still_missed(sensing.coverage, past.covered < parameters.stale)
    worsening, lead = innovation / (scale * past.innovation + 1e-100), parameters.staleness * past.lead
    is_unexpected, is_suspect = doubt.doubts(observation, past, prediction, worsening, still_missed)
    if model.settings.method == "sbl":
        expected[:], is_unexpected = 0, True
    if is_unexpected:
        known = (inherited + expected) * parameters.stage_known
        inferred = solve_from_nothing(observation, prediction if parameters.carries_mean else None, known)
    else:
        usual = weights[0] * past.changes[:, -1] + inherited[:, -1]
        inferred = solve_as_expected(observation, prediction, expected, inherited, usual)
    if is_suspect:
        alone = begin(observation, past.unit)
        lead = doubt.description_length(observation, alone.inferred) - doubt.description_length(observation, inferred)
        if lead < parameters.lead:
            return alone

    kept = parameters.persistence
    now = Past(
        inferred.image,
        passes.mixed(past.changes, inferred.energies, (kept * scale, 1 - kept), 1e-12 * noise),
        posterior_variance(observation, inferred.variances),
        prediction.flow,
        1 - (1 - sensing.coverage) * (1 - parameters.staleness * past.covered),
        past.blind * (scale * still_missed**3),
        past.unit,
        innovation,
        _learned_noise(observation, inferred),
        lead,
        shared=_view_shared(observation, past, prediction.phase),
        unsteadiness=doubt.unsteadiness(observation, past, prediction.gain),
    )
    return Present(observation, inferred, now, expected)


def _view_shared(observation: Observation, past: Past, phase: np.ndarray) -> np.ndarray:
    """Every line at its latest value. Only for interleaves from one coil: nothing else can rid those of old ghosts."""
    if not observation.sensing.is_lone_lattice:
        return NONE
    passes, shared = observation.model.passes, past.shared if past.shared.size else past.image
    return shared + passes.with_phase(observation.residual(passes.without_phase(shared, phase), phase), phase)


def _still_missed(coverage: np.ndarray, missed: np.ndarray) -> float:
    """The share of what recent frames have `missed` that this one misses too."""
    count = np.count_nonzero(missed) * max(coverage.size // missed.size, 1)
    return 1 - float((coverage * missed).sum()) / count if count else 0.0


def _learned_noise(observation: Observation, inferred: Inferred) -> float:
    """The paper's update of 1/γ: the residual, plus the noise that the fitted coefficients absorbed."""
    model, sensing, noise = observation
    sample = inferred.variances[:, :, ::5, ::3]
    absorbed = model.mean_of(sample / (sample + noise)) / (sensing.share * sensing.coils)
    return inferred.misfit + min(absorbed, model.parameters.most_absorbed) * noise
