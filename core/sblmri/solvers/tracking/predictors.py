"""The prior mean m of a frame: the last image, improved by one predictor after another.

A predictor only offers directions in which the image may have changed. How far m goes along them is fitted to the
frame's own residual, and held back by how weak the evidence is, so that a wrong offer does no harm.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.solvers.tracking.backend import complex_inner, turned
from sblmri.solvers.tracking.fields import LocalRegression, measured_shares, smooth_phase
from sblmri.solvers.tracking.observation import Context, Observation
from sblmri.solvers.tracking.state import NONE, FilterState, FrameHistory, sketch

_STILL = 0.01
"""Pixels. A flow that is nowhere larger is dropped."""
_LEAST_HISTORY = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Expectation:
    """What is known before the data come: `still` is the last image without its `phase`; `moved` follows `flow`.

    `motion` is ready to fit how `moved` has to move on.
    """

    phase: np.ndarray
    still: np.ndarray
    moved: np.ndarray
    flow: np.ndarray
    motion: LocalRegression | None = None


def expect(context: Context, state: FilterState) -> Expectation:
    parameters, backend = context.parameters, context.backend
    phase = smooth_phase(context, state.image)
    if not parameters.carries_mean:
        return Expectation(phase=phase, still=(zero := np.zeros_like(phase)), moved=zero, flow=NONE)
    still = _faded(context, backend.without_phase(state.image, phase), state.changes)
    if Motion() not in context.predictors or not parameters.motion_knots:
        return Expectation(phase=phase, still=still, moved=still, flow=NONE)
    shifts = abs(state.flow[:, :, ::4, : backend.width : 4]) if state.flow.size else np.zeros(1)
    flow = parameters.momentum * state.flow if shifts.max() > _STILL else NONE
    moved = backend.warp(still, flow) if flow.size else still
    # The coarse fits are for a whole body that moves, as in breathing. Once it is known not to, they are left out.
    is_local = state.is_tracked and shifts.mean() < parameters.broad_motion
    knots = parameters.motion_knots[-1:] if is_local else parameters.motion_knots
    motion = LocalRegression(context, backend.regressors(moved), knots)
    return Expectation(phase=phase, still=still, moved=moved, flow=flow, motion=motion)


def _faded(context: Context, mean: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """A prediction, less what is too changeable to count on: where `changes` come near the image's own energy."""
    if not context.parameters.fading:
        return mean
    energy = context.energies(mean)
    total = context.backend.mixed(energy, changes, (1, context.parameters.fading), 1e-30)
    return context.backend.shrink(np.divide(energy, total, out=total), mean)


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """`mean` is m, for the `observation` that follows `state`. Images are planes without their `phase`."""

    observation: Observation
    state: FilterState
    history: FrameHistory
    expectation: Expectation
    phase: np.ndarray
    mean: np.ndarray
    still: np.ndarray
    """The last image, times `brightness`."""
    moved: np.ndarray
    """That, moved by `flow`."""
    flow: np.ndarray
    brightness: float = 1.0
    gain: complex = 1
    """What the data made of the image's scale and phase."""
    surprise: float = np.inf
    """The `innovation` after the first predictor. The later ones have so many unknowns that they can hide a change."""
    offered: np.ndarray | None = None
    """What has been added to the last image and is not moved with it."""
    known_residual: np.ndarray | None = None

    @cached_property
    def residual(self) -> np.ndarray:
        """Aᴴ(y − A m)."""
        if self.known_residual is not None:
            return self.known_residual
        return self.observation.residual(self.mean, self.phase)

    @cached_property
    def innovation(self) -> float:
        return self.observation.context.energy(self.residual)

    def with_mean(self, mean: np.ndarray) -> Self:
        return replace(self, mean=mean, known_residual=None)


def predict(observation: Observation, state: FilterState, history: FrameHistory) -> Prediction:
    context = observation.context
    expectation = state.prepared.pop(preparation_key(context), None) or expect(context, state)
    prediction = Prediction(
        observation=observation,
        state=state,
        history=history,
        expectation=expectation,
        phase=expectation.phase,
        mean=expectation.moved,
        still=expectation.still,
        moved=expectation.moved,
        flow=expectation.flow,
        known_residual=None if context.parameters.carries_mean else observation.target(expectation.phase),
    )
    predictors = context.predictors if context.parameters.carries_mean else ()
    for predictor in predictors[:1]:
        prediction = predictor.improve(prediction)
    surprise = prediction.innovation
    for predictor in predictors[1:]:
        prediction = predictor.improve(prediction)
    return replace(prediction, surprise=surprise, known_residual=prediction.residual)


def preparation_key(context: Context) -> tuple:
    """All that an `Expectation` depends on, beside the filter's state."""
    return context.settings, context.parameters, type(context.backend), Motion() in context.predictors


class Predictor:
    """Offers another image as a frame's prediction. Override `propose`.

    Each place then goes towards that image as far as the frame's own samples bear it out, and never beyond it.
    """

    def propose(self, image: np.ndarray, residual: np.ndarray, earlier: Sequence[np.ndarray]) -> np.ndarray | None:
        """A better guess at the present image, or None. All images are complex (y, x), in the units of the results.

        `image` is the prediction so far, and `residual` is Aᴴ(y − A `image`): their sum agrees with the frame's
        samples, and is what a denoiser would start from. `earlier` are the last few dozen images, the latest last.
        In refinement they may come from later frames too. Keep nothing from one call to the next.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a `propose` method")

    def improve(self, prediction: Prediction) -> Prediction:
        """Not public. Each place goes part of the way along `_offer`."""
        if (difference := self._offer(prediction)) is None:
            return prediction
        context, share = prediction.observation.context, prediction.observation.encoding.share
        knots = context.parameters.trust_knots
        regression = LocalRegression(context, difference[None], (knots,))
        if (trust := regression.fields(prediction.residual, knots, np.array([share]), share)) is None:
            return prediction
        change = context.backend.combine(difference[None], trust.clip(0, 1, out=trust))
        offered = change if prediction.offered is None else prediction.offered + change
        return replace(prediction.with_mean(prediction.mean + change), offered=offered)

    def _offer(self, prediction: Prediction) -> np.ndarray | None:
        """The proposal less the mean, as planes. Where the body folds in, only the first set's image is proposed."""
        context, phase = prediction.observation.context, prediction.phase
        backend, sensitivity = context.backend, context.sensitivity
        scale = sensitivity.inverse_rss[0] * (prediction.observation.unit / sensitivity.peak)
        mean, residual = (backend.with_phase(planes, phase) for planes in (prediction.mean, prediction.residual))
        earlier = _Scaled(prediction.history.images or (prediction.state.image,), scale)
        if (proposal := self.propose(mean[0] * scale, residual[0] * scale, earlier)) is None:
            return None
        if np.shape(proposal) != scale.shape or not np.isfinite(proposal).all():
            expected = f"a finite image of shape {scale.shape} from {type(self).__name__}.propose"
            raise InvalidInputError("predictors", expected, f"another array, of shape {np.shape(proposal)}")
        difference = np.zeros_like(mean)
        difference[0] = np.divide(proposal, scale, out=mean[0].copy(), where=scale > 0, dtype=mean.dtype) - mean[0]
        return backend.without_phase(difference, phase)


class _Scaled(Sequence):
    """The history in the units of the results. An image is converted only when it is asked for."""

    def __init__(self, images: tuple[np.ndarray, ...], scale: np.ndarray) -> None:
        self._images, self._scale = images, scale

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self._images[index])[..., 0, :, :] * self._scale


@dataclass(frozen=True)
class Gain(Predictor):
    """The one complex factor that fits best, which follows fading and a drifting phase."""

    def improve(self, prediction: Prediction) -> Prediction:
        observation = prediction.observation
        context, parameters = observation.context, observation.context.parameters
        mapped = observation.target(prediction.phase) - prediction.residual
        if not (own := context.energy(mapped)) > 0:
            return prediction
        # Few lines can mislead: errors in the prediction pull the gain down. So it must explain much of the residual.
        change = complex_inner(mapped, prediction.residual) / own
        explained = abs(change) ** 2 * own
        left = max(prediction.innovation - explained, 0)
        beyond_noise = max(left - parameters.noise_allowance * observation.noise_energy, 0)
        needed = np.multiply(parameters.gain_evidence, left) + np.array([parameters.local_gain * beyond_noise, 0])
        of_size, of_angle = explained**2 / (explained**2 + needed**2 + 1e-100)
        gain = 1 + complex(change.real * of_size, change.imag * of_angle)
        if abs(gain - 1) <= 1e-3 or not gain:
            return prediction
        size, angle = cmath.polar(gain)
        if not observation.encoding.is_unfoldable:
            # To one interleave, ghosts look like a gain. Following all of it would hide them, and they would stay.
            of_size, of_angle = parameters.followed_gain
            size, angle = size**of_size, angle * (1 if abs(angle) > parameters.phase_jump else of_angle)
        phase = turned(prediction.phase, cmath.rect(1, angle))
        return replace(
            prediction,
            phase=phase,
            mean=size * prediction.mean,
            still=size * prediction.still,
            moved=size * prediction.moved,
            offered=None if prediction.offered is None else size * prediction.offered,
            brightness=size * prediction.brightness,
            gain=gain,
            known_residual=observation.target(phase) - size * mapped,
        )


@dataclass(frozen=True)
class Motion(Predictor):
    """Fields of flow, brightness and phase, from coarse to fine. The data set each fit's length, so aliases cannot."""

    def improve(self, prediction: Prediction) -> Prediction:
        if not (motion := prediction.expectation.motion):
            return prediction
        observation = prediction.observation
        encoding, backend = observation.encoding, observation.context.backend
        measured = measured_shares(encoding.coverage, encoding.shape)[[0, 1, 2, 2]]
        fields, mapped, left = dict[int, np.ndarray](), list[np.ndarray](), prediction.residual
        gram, evidence = np.zeros((len(motion.scales),) * 2), np.zeros(len(motion.scales))
        for knots in motion.scales:
            if (found := motion.fields(left, knots, measured, encoding.share)) is None:
                continue
            fields[knots], change = found, backend.combine(motion.regressors, found)
            mapped.append(encoding.normal(change, prediction.phase))
            n = len(mapped)
            evidence[n - 1], *row = backend.inners(change, [prediction.residual, *mapped])
            gram[n - 1, :n] = gram[:n, n - 1] = row
            lengths = np.linalg.lstsq(gram[:n, :n], evidence[:n], 1e-5)[0]
            left = backend.blend([prediction.residual, *mapped], [1, *-lengths])
        if not fields:
            return prediction
        if (finest := fields.get(motion.scales[-1])) is not None:
            # A local fit would brighten a place's exact aliases with it, and the solve could hardly take that back.
            finest[:, 2:] *= 1 - observation.coherence
        total = backend.blend([*fields.values()], lengths)
        # The regressors are those of the image before its gain.
        flow = total[:, :2] / prediction.brightness + (prediction.flow if prediction.flow.size else 0)
        moved = backend.warp(prediction.still, flow)
        mean = moved + backend.combine(motion.regressors[2:], total[:, 2:])
        if prediction.offered is not None:
            mean += prediction.offered
        return replace(prediction.with_mean(mean), moved=moved, flow=flow)


@dataclass(frozen=True)
class Trend(Predictor):
    """The recent change that motion did not explain, once more, as while tissue heats or takes up contrast agent."""

    def _offer(self, prediction: Prediction) -> np.ndarray | None:
        if not prediction.state.trend.size:
            return None
        context, backend = prediction.observation.context, prediction.observation.context.backend
        trend = backend.without_phase(prediction.state.trend, prediction.expectation.phase)
        gains = backend.gains(context.energies(trend), prediction.observation.noise)
        return context.parameters.trend_reach * backend.shrink(gains, trend)


def trend_after(prediction: Prediction, image: np.ndarray) -> np.ndarray:
    """The trend that a frame, solved as `image`, leaves to the next."""
    context, before = prediction.observation.context, prediction.state.trend
    if Trend() not in context.predictors or not context.parameters.carries_mean:
        return NONE
    kept = context.parameters.trend_persistence
    change = (1 - kept) * (image - context.backend.with_phase(prediction.moved, prediction.phase))
    return kept * before + change if before.size else change


@dataclass(frozen=True)
class History(Predictor):
    """The blend of earlier images that looks most like the present frame, such as an earlier heartbeat."""

    def _offer(self, prediction: Prediction) -> np.ndarray | None:
        """Σ w_j (x_j − m), with the w of a ridge regression of the residual on those, scaled to Σ |w_j| = 1."""
        history, observation, phase = prediction.history, prediction.observation, prediction.phase
        if len(history.images) < _LEAST_HISTORY:
            return None
        parameters, backend = observation.context.parameters, observation.context.backend
        own, wanted = (sketch(backend.with_phase(planes, phase)) for planes in (prediction.mean, prediction.residual))
        (departures, gram), own = history.departures, own - history.sketches[-1]
        overlaps, evidence = departures @ own, departures @ wanted - own @ wanted
        gram = gram - overlaps - overlaps[:, None] + own @ own
        gram += np.diag(parameters.history_ridge * gram.diagonal() + 1e-6 * (own @ own) + 1e-30)
        picks = np.argsort(-abs(np.linalg.solve(gram, evidence)), kind="stable")[: parameters.history_picks]
        weights = np.linalg.solve(gram[np.ix_(picks, picks)], evidence[picks])
        least = parameters.least_recalled * observation.encoding.share * float(wanted @ wanted)
        if not weights @ evidence[picks] > least:
            return None
        weights = (weights / abs(weights).sum()).astype(np.float32)
        blend = backend.blend([history.images[pick] for pick in picks], weights)
        return backend.without_phase(blend, phase) - weights.sum() * prediction.mean


@dataclass(frozen=True)
class ViewSharing(Predictor):
    """Every line at its latest value. Only one coil's interleaves keep that: nothing else rids them of old ghosts."""

    def _offer(self, prediction: Prediction) -> np.ndarray | None:
        if not prediction.state.shared.size:
            return None
        backend = prediction.observation.context.backend
        return backend.without_phase(prediction.state.shared, prediction.phase) - prediction.mean


def view_shared(prediction: Prediction) -> np.ndarray:
    """The view-shared image that a frame leaves to the next."""
    observation, state, phase = prediction.observation, prediction.state, prediction.phase
    if not observation.encoding.is_uniform_with_one_coil:
        return NONE
    backend, shared = observation.context.backend, state.shared if state.shared.size else state.image
    return shared + backend.with_phase(observation.residual(backend.without_phase(shared, phase), phase), phase)
