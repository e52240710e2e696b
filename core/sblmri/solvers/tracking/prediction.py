"""The prior mean m of a frame: the last image, moved, and blended with earlier ones, as far as the data bear out."""

import cmath
from typing import NamedTuple

import numpy as np

from sblmri.solvers.tracking.observation import Model, Observation
from sblmri.solvers.tracking.past import NONE, Past
from sblmri.solvers.tracking.phase import smooth_phase
from sblmri.solvers.tracking.planes import complex_inner, turned
from sblmri.solvers.tracking.recall import Memory, recalled
from sblmri.solvers.tracking.regression import LocalRegression, measured_shares

_STILL = 0.01
"""Pixels. A flow that is nowhere larger is dropped."""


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
    """`mean` is m and `residual` is Aᴴ(y − A m), whose energy is the `innovation`.

    m is `brightness` times the last image, moved by `flow`, and more. `gain` is what the data made of its scale.
    """

    phase: np.ndarray
    mean: np.ndarray
    residual: np.ndarray
    innovation: float
    still: np.ndarray
    flow: np.ndarray
    brightness: float
    gain: complex
    motion: LocalRegression | None = None


def expect(model: Model, past: Past) -> Expectation:
    parameters, passes = model.parameters, model.passes
    phase = smooth_phase(model, past.image)
    if not parameters.carries_mean:
        return Expectation(phase, zero := np.zeros_like(phase), NONE, zero)
    still = passes.without_phase(past.image, phase)
    still = _faded(model, still, past.changes)
    shifts = abs(past.flow[:, :, ::4, : passes.width : 4]) if past.flow.size else np.zeros(1)
    flow = passes.blend([past.flow], [parameters.momentum]) if shifts.max() > _STILL else NONE
    moved = passes.warp(still, flow) if flow.size else still
    # The coarse passes are for a whole body that moves, as in breathing. Once it is known not to, they are left out.
    is_local = past.is_tracked and shifts.mean() < parameters.broad_motion
    knots = parameters.motion_knots[-1:] if is_local else parameters.motion_knots
    return Expectation(
        phase, still, flow, moved, LocalRegression(model, passes.regressors(moved), knots) if knots else None
    )


def _faded(model: Model, mean: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """A prediction, less what is too changeable to count on: where `changes` come near the image's own energy."""
    if not model.parameters.fading:
        return mean
    energy = model.energies(mean)
    total = model.passes.mixed(energy, changes, (1, model.parameters.fading), 1e-30)
    return model.passes.shrink(np.divide(energy, total, out=total), mean)


def with_gain(observation: Observation, expectation: Expectation) -> Prediction:
    """The expected image times the one complex number that fits best, which follows fading and a drifting phase."""
    (phase, still, flow, mean, motion), model, passes = expectation, observation.model, observation.model.passes
    target = observation.target(phase)
    mapped = observation.sensing.normal(mean, phase) if model.parameters.carries_mean else mean
    residual = passes.blend([target, mapped], [1, -1])
    innovation, own, gain = model.energy(residual), model.energy(mapped), complex(1)
    if own > 0:
        # Few lines can mislead: errors in the prediction pull the gain down. So it must explain much of the residual.
        change = complex_inner(mapped, residual) / own
        explained = abs(change) ** 2 * own
        left = model.parameters.gain_evidence * max(innovation - explained, 0)
        gain = 1 + change * explained**2 / (explained**2 + left**2 + 1e-100)
    if abs(gain - 1) <= 1e-3 or not gain:
        return Prediction(phase, mean, residual, innovation, still, flow, 1.0, gain, motion)
    size, angle = cmath.polar(gain) if observation.sensing.can_stand_alone else _part_of(gain, model)
    phase = turned(phase, cmath.rect(1, angle))
    residual = passes.blend([observation.target(phase), mapped], [1, -size])
    mean, still = (passes.blend([each], [size]) for each in (mean, still))
    return Prediction(phase, mean, residual, model.energy(residual), still, flow, size, gain, motion)


def _part_of(gain: complex, model: Model) -> tuple[float, float]:
    """To a lone interleave, ghosts look like a gain. Following all of it would hide them, and they would never fade."""
    (size, angle), (of_size, of_angle) = cmath.polar(gain), model.parameters.followed_gain
    return size**of_size, angle * (1 if abs(angle) > model.parameters.phase_jump else of_angle)


def predict(observation: Observation, prediction: Prediction, memory: Memory, shared: np.ndarray) -> Prediction:
    """Improve a prediction `with_gain` by motion, by the memory, and by the view-`shared` image if there is one."""
    if not observation.model.parameters.carries_mean:
        return prediction
    exact, prediction = prediction, _with_motion(observation, prediction)
    difference = recalled(observation, memory, prediction.mean, prediction.residual, prediction.phase)
    if difference is not None:
        prediction = _towards(observation, prediction, difference)
    if shared.size:
        if prediction is not exact:
            exact = prediction = _with_residual(observation, prediction)
        difference = observation.model.passes.without_phase(shared, prediction.phase) - prediction.mean
        prediction = _towards(observation, prediction, difference)
    return exact if prediction is exact else _with_residual(observation, prediction)


def _with_residual(observation: Observation, prediction: Prediction) -> Prediction:
    """The improvements leave the residual only roughly right, or as it was."""
    residual = observation.residual(prediction.mean, prediction.phase)
    return prediction._replace(residual=residual, innovation=observation.model.energy(residual))


def _with_motion(observation: Observation, prediction: Prediction) -> Prediction:
    """Fit flow, brightness and phase fields from coarse to fine. The data set each pass's length, so aliases cannot."""
    (phase, mean, residual, _, still, flow, brightness, _, motion), (model, sensing, _) = prediction, observation
    if not motion:
        return prediction
    passes, measured = model.passes, measured_shares(sensing.coverage, sensing.shape)[[0, 1, 2, 2]]
    fields, mapped, left = list[np.ndarray](), list[np.ndarray](), residual
    gram, evidence = np.zeros((len(motion.passes),) * 2), np.zeros(len(motion.passes))
    for knots in motion.passes:
        if (found := motion.fields(left, knots, measured, sensing.share)) is None:
            continue
        change, n = passes.combine(motion.regressors, found), len(fields) + 1
        fields.append(found)
        mapped.append(sensing.normal(change, phase))
        evidence[n - 1], *row = passes.inners(change, [residual, *mapped])
        gram[n - 1, :n] = gram[:n, n - 1] = row
        lengths = np.linalg.lstsq(gram[:n, :n], evidence[:n], 1e-5)[0]
        left = passes.blend([residual, *mapped], [1, *-lengths])
    if not fields:
        return prediction
    # The regressors are those of the image before its gain.
    earlier = [flow] if flow.size else []
    flow = passes.blend([*(each[:, :2] for each in fields), *earlier], [*lengths / brightness, *[1] * len(earlier)])
    shading = passes.combine(motion.regressors[2:], passes.blend([each[:, 2:] for each in fields], lengths))
    mean = passes.blend([passes.warp(still, flow), shading], [1, 1])
    return prediction._replace(mean=mean, residual=left, flow=flow)


def _towards(observation: Observation, prediction: Prediction, difference: np.ndarray) -> Prediction:
    """Each place goes part of the way to another image, and never beyond it."""
    (_, mean, residual, *_), model = prediction, observation.model
    knots, share = model.parameters.memory_knots, observation.sensing.share
    trust = LocalRegression(model, difference[None], (knots,)).fields(residual, knots, np.array([share]), share)
    if trust is None:
        return prediction
    change = model.passes.combine(difference[None], trust.clip(0, 1, out=trust))
    return prediction._replace(mean=model.passes.blend([mean, change], [1, 1]))
