"""The prior mean m of a frame: the last image, moved, and blended with earlier ones, as far as the data bear out."""

from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.observation import Model, Observation
from sblmri.solvers.tracking.past import NONE, Past
from sblmri.solvers.tracking.phase import smooth_phase
from sblmri.solvers.tracking.planes import complex_inner, inner, turned
from sblmri.solvers.tracking.recall import Memory, recalled
from sblmri.solvers.tracking.regression import LocalRegression, measured_shares

_STILL = 0.01
"""Pixels. A flow that is smaller everywhere is dropped."""


class Expectation(NamedTuple):
    """What is known before the data come: `still` is the last image without its `phase`; `moved` follows `flow`.

    `motion` is ready to fit how `moved` has to move on.
    """

    phase: np.ndarray
    still: np.ndarray
    flow: np.ndarray
    moved: np.ndarray
    motion: LocalRegression | None = None


class Prediction(NamedTuple):
    """`mean` is m and `residual` is Aᴴ(y − A m). m is `brightness` times the last image, moved by `flow`, and more."""

    phase: np.ndarray
    mean: np.ndarray
    residual: np.ndarray
    still: np.ndarray
    flow: np.ndarray
    brightness: float
    motion: LocalRegression | None = None

    @property
    def innovation(self) -> float:
        return inner(self.residual, self.residual)


def expect(model: Model, past: Past) -> Expectation:
    parameters, passes = model.parameters, model.passes
    phase = smooth_phase(model, past.image)
    if not parameters.carries_mean:
        return Expectation(phase, zero := np.zeros_like(phase), NONE, zero)
    still = passes.without_phase(past.image, phase)
    still = faded(model, still, past.changes, model.energies(still))
    flow = parameters.momentum * past.flow
    if not flow.size or max(flow.max(), -flow.min()) < _STILL:
        flow = NONE
    moved = passes.warp(still, flow) if flow.size else still
    # The coarse passes are for a whole body that moves, as in breathing. Once it is known not to, they are left out.
    is_local = past.is_tracked and inner(past.flow, past.flow) < parameters.broad_motion**2 * past.image.size
    knots = parameters.motion_knots[-1:] if is_local else parameters.motion_knots
    return Expectation(
        phase, still, flow, moved, LocalRegression(model, passes.regressors(moved), knots) if knots else None
    )


def faded(model: Model, mean: np.ndarray, changes: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """A prediction, less what is too changeable to count on: where `changes` come near the image's own `energy`."""
    if not model.parameters.fading:
        return mean
    return model.passes.shrink(energy / model.passes.mixed(energy, changes, (1, model.parameters.fading), 1e-30), mean)


def with_gain(observation: Observation, expectation: Expectation) -> Prediction:
    """The expected image times the one complex number that fits best, which follows fading and a drifting phase."""
    (phase, still, flow, mean, motion), model = expectation, observation.model
    target = model.passes.without_phase(observation.sensing.backprojection, phase)
    mapped = observation.sensing.normal(mean, phase) if model.parameters.carries_mean else mean
    residual, own = target - mapped, inner(mapped, mapped)
    if own > 0:
        # Few lines can mislead: errors in the prediction pull the gain down. So it must explain much of the residual.
        change = complex_inner(mapped, residual) / own
        explained = abs(change) ** 2 * own
        left = model.parameters.gain_evidence * max(inner(residual, residual) - explained, 0)
        gain = 1 + change * explained**2 / (explained**2 + left**2 + 1e-100)
        if abs(gain - 1) > 1e-3 and gain:
            size, turn = abs(gain), gain / abs(gain)
            residual = turned(target, 1 / turn) - size * mapped
            motion = motion and LocalRegression(model, size * motion.regressors, motion.passes)
            return Prediction(turned(phase, turn), size * mean, residual, size * still, flow, size, motion)
    return Prediction(phase, mean, residual, still, flow, 1.0, motion)


def predict(observation: Observation, prediction: Prediction, memory: Memory, shared: np.ndarray) -> Prediction:
    """Improve a prediction `with_gain` by motion, by the memory, and by the view-`shared` image if there is one."""
    if not observation.model.parameters.carries_mean:
        return prediction
    before, prediction = prediction, _with_motion(observation, prediction)
    difference = recalled(observation, memory, prediction.mean, prediction.residual, prediction.phase)
    if difference is not None:
        prediction = _towards(observation, prediction, difference)
    if shared.size:
        prediction = _with_residual(observation, prediction)
        difference = observation.model.passes.without_phase(shared, prediction.phase) - prediction.mean
        prediction = _towards(observation, prediction, difference)
    return before if prediction is before else _with_residual(observation, prediction)


def _with_residual(observation: Observation, prediction: Prediction) -> Prediction:
    """The improvements leave the residual only roughly right, or as it was."""
    return prediction._replace(residual=observation.residual(prediction.mean, prediction.phase))


def _with_motion(observation: Observation, prediction: Prediction) -> Prediction:
    """Fit flow, brightness and phase fields from coarse to fine. The data set each pass's length, so aliases cannot."""
    (phase, mean, residual, still, flow, _, motion), (model, sensing, _) = prediction, observation
    if not motion:
        return prediction
    regressors, measured = motion.regressors, measured_shares(sensing.coverage, sensing.shape)[[0, 1, 2, 2]]
    fields, changes, mapped, lengths = [], [], list[np.ndarray](), np.empty(0, np.float32)
    left = residual
    for knots in motion.passes:
        if (found := motion.fields(left, knots, measured, sensing.share)) is None:
            continue
        fields.append(found)
        changes.append(model.passes.combine(regressors, found))
        mapped.append(observation.sensing.normal(changes[-1], phase))
        gram = [[inner(change, other) for other in mapped] for change in changes]
        lengths = np.linalg.lstsq(gram, [inner(change, residual) for change in changes], 1e-5)[0].astype(np.float32)
        left = residual - model.passes.blend(mapped, lengths)
    if not fields:
        return prediction
    total = model.passes.blend(fields, lengths) if len(fields) > 1 else fields[0] * lengths[0]
    flow = total[:, :2] + flow if flow.size else total[:, :2].copy()
    mean = model.passes.warp(still, flow)
    mean += model.passes.combine(regressors[2:], total[:, 2:])
    return prediction._replace(mean=mean, residual=left, flow=flow)


def _towards(observation: Observation, prediction: Prediction, difference: np.ndarray) -> Prediction:
    """Each place goes part of the way to another image, and never beyond it."""
    (_, mean, residual, *_), model = prediction, observation.model
    knots, share = model.parameters.memory_knots, observation.sensing.share
    trust = LocalRegression(model, difference[None], (knots,)).fields(residual, knots, np.array([share]), share)
    if trust is None:
        return prediction
    return prediction._replace(mean=mean + model.passes.combine(difference[None], trust.clip(0, 1)))
