"""From the filter's state and one observation to a frame's estimate."""

from dataclasses import dataclass

import numpy as np

from sblmri.solvers.tracking import restart
from sblmri.solvers.tracking.inference import Inferred, cold_start, solve_as_expected
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.parameters import Causes
from sblmri.solvers.tracking.posterior import patch_means
from sblmri.solvers.tracking.predictors import Prediction, trend_after, view_shared
from sblmri.solvers.tracking.state import FilterState
from sblmri.solvers.tracking.uncertainty import blind_variance, posterior_variance

_NO_LEAK = 1e-3
"""A smaller share is not worth working out."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameEstimate:
    """A solved frame, and the `state` that it leaves to the next. `expected` is B, and None if it was solved alone."""

    observation: Observation
    inferred: Inferred
    state: FilterState
    expected: np.ndarray | None = None

    @property
    def is_alone(self) -> bool:
        return self.expected is None

    @property
    def error_weights(self) -> Causes[float]:
        parameters = self.observation.context.parameters
        return parameters.alone_weights if self.is_alone else parameters.tracked_weights


def begin(observation: Observation) -> FrameEstimate:
    """A frame solved alone, by plain SBL."""
    inferred, parameters = cold_start(observation), observation.context.parameters
    changes = inferred.energies
    if parameters.carries_mean:
        changes = parameters.first_changes * np.sqrt(changes) * float(changes.mean()) ** 0.5
    state = FilterState(
        image=inferred.image,
        changes=changes,
        variance=posterior_variance(observation, inferred.variances),
        covered=observation.encoding.coverage,
        blind=blind_variance(observation, inferred),
        unit=observation.unit,
    )
    return FrameEstimate(observation=observation, inferred=inferred, state=state)


def follow(prediction: Prediction) -> FrameEstimate:
    """A frame as a change from its prediction, unless that misleads and the frame is simpler alone."""
    observation, last, scale = prediction.observation, prediction.state, prediction.brightness**2
    context, encoding, noise = observation.context, observation.encoding, observation.noise
    parameters, backend = context.parameters, context.backend
    moved = prediction.mean is not prediction.still
    motion = context.energies(prediction.mean - prediction.still) if moved else last.changes
    weights = parameters.process_scale * scale, parameters.motion_error * moved
    expected = backend.mixed(last.changes, motion, weights, least=parameters.support_level * noise)
    inherited = last.variance * (parameters.inherited * scale * parameters.carries_mean)

    if (leak := parameters.leak * observation.coherence) > _NO_LEAK:
        inherited += leak * observation.from_aliases(expected)

    is_unexpected, is_suspect = restart.detect_change(prediction)
    if context.settings.method == "sbl":
        expected[:], is_unexpected = 0, True
    if is_unexpected:
        known = (inherited + expected) * parameters.stage_known
        inferred = cold_start(observation, prediction if parameters.carries_mean else None, known)
    else:
        usual = weights[0] * last.changes[:, -1] + inherited[:, -1]
        inferred = solve_as_expected(prediction, expected, inherited, usual)
    lead = parameters.staleness * last.lead
    if is_suspect:
        alone = begin(observation)
        lead = restart.description_length(observation, alone.inferred)
        lead -= restart.description_length(observation, inferred)
        if lead < parameters.lead:
            return alone

    kept, still_missed = parameters.persistence, _still_missed(encoding.coverage, last.covered < parameters.stale)
    state = FilterState(
        image=inferred.image,
        changes=backend.mixed(last.changes, inferred.energies, (kept * scale, 1 - kept), 1e-12 * noise),
        variance=posterior_variance(observation, inferred.variances),
        covered=1 - (1 - encoding.coverage) * (1 - parameters.staleness * last.covered),
        blind=last.blind * (scale * still_missed**3),
        unit=last.unit,
        flow=prediction.flow,
        trend=trend_after(prediction, inferred.image),
        held_back=_held_back(last, inferred, parameters.held_persistence),
        shared=view_shared(prediction),
        innovation=prediction.surprise,
        learned_noise=_learned_noise(observation, inferred),
        lead=lead,
        unsteadiness=restart.unsteadiness(prediction),
    )
    return FrameEstimate(observation=observation, inferred=inferred, state=state, expected=expected)


def _held_back(last: FilterState, inferred: Inferred, kept: float) -> np.ndarray:
    """Noise leaves a residual of another sign in every frame. A change that the prior resists leaves the same."""
    present = (1 - kept) * patch_means(inferred.mean.residual)
    return kept * last.held_back + present if last.held_back.shape == present.shape else present


def _still_missed(coverage: np.ndarray, missed: np.ndarray) -> float:
    """The share of what recent frames have `missed` that this one misses too."""
    count = np.count_nonzero(missed) * max(coverage.size // missed.size, 1)
    return 1 - float((coverage * missed).sum()) / count if count else 0.0


def _learned_noise(observation: Observation, inferred: Inferred) -> float:
    """The paper's update of 1/γ: the residual, plus the noise that the fitted coefficients absorbed."""
    context, encoding, noise = observation.context, observation.encoding, observation.noise
    sample = inferred.variances[:, :, ::5, ::3]
    absorbed = context.mean_of(sample / (sample + noise)) / (encoding.share * encoding.coils)
    return inferred.misfit + min(absorbed, context.parameters.most_absorbed) * noise
