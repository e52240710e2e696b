"""What a frame is solved from: the first sampling cycle, the last frame, or the one before a bad frame."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.preprocessing import compress
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators.encoding import Encoding, encoding_of
from sblmri.solvers.tracking.backend import Backend
from sblmri.solvers.tracking.filter import FrameEstimate, begin, follow
from sblmri.solvers.tracking.lag import unfollowed
from sblmri.solvers.tracking.model import Model
from sblmri.solvers.tracking.observation import Context, Normalisation
from sblmri.solvers.tracking.predictors import expect, predict, preparation_key
from sblmri.solvers.tracking.report import FIRST_CYCLE, PROVISIONAL, RESTARTED, report
from sblmri.solvers.tracking.state import NONE, FirstCycle, FrameHistory, Sensitivity, TrackerState


class Advanced(NamedTuple):
    estimate: FrameEstimate
    state: TrackerState
    provisional: bool
    warnings: tuple[str, ...]


def context_of(settings: Settings, model: Model, backend: Backend, sensitivity: Sensitivity) -> Context:
    return Context(
        settings=settings,
        parameters=model.parameters,
        wrapper=model.encoding,
        predictors=tuple(model.predictors),
        backend=backend,
        sensitivity=sensitivity,
    )


def tracking_step(
    settings: Settings, state: TrackerState, coils: Coils, model: Model, backend: Backend
) -> tuple[TrackerState, Result]:
    """One live frame, which must hold a sample that is not zero."""
    sensitivity = state.sensitivity if state.sensitivity and not coils.changed else Sensitivity.of(coils)
    estimate, state, provisional, warnings = advance(context_of(settings, model, backend, sensitivity), state, coils)
    result = report(estimate, coils)
    warnings = (PROVISIONAL,) * provisional + warnings + result.warnings + (() if provisional else unfollowed(estimate))
    return state, replace(result, provisional=provisional, warnings=warnings)


def prepare_ahead(settings: Settings, state: TrackerState, model: Model, backend: Backend) -> None:
    """Work out what the next frame will expect."""
    if state.sensitivity and state.last:
        context = context_of(settings, model, backend, state.sensitivity)
        if (key := preparation_key(context)) not in state.last.prepared:
            state.last.prepared[key] = expect(context, state.last)
        if state.history.images:
            state.history.departures  # noqa: B018


def advance(context: Context, state: TrackerState, coils: Coils) -> Advanced:
    """Solve the frame in `coils`, and keep what the next one needs."""
    if context.sensitivity is not state.sensitivity:
        state = _under_new_maps(context, state)
    frame = Normalisation.of(
        context,
        coils.measurements,
        coils.noise_variance,
        context.parameters.wrong_maps * coils.unexplained * bool(state.last),
    )
    encoding = encoding_of(coils.measurements, context.settings.shape)
    if not (pool := _joined_pool(state, coils, encoding)):
        estimate, after = _go_on(frame, state)
        return Advanced(estimate, after, coils.provisional, (RESTARTED,) * (bool(state.last) and estimate.is_alone))
    is_open = pool.is_open(encoding)
    frame = replace(frame, distrust=context.parameters.guessed_maps * coils.provisional)
    estimate = _start_from(replace(pool, kspace=compress(coils.compression, pool.kspace)), frame, not is_open)
    if is_open and pool.frames == 1 and (coils.provisional or estimate.observation.encoding.is_uniform_with_one_coil):
        estimate = _zero_filled(estimate)
    kept = pool if is_open or pool.frames == 1 else None
    after = TrackerState(sensitivity=context.sensitivity, last=estimate.state, pool=kept)
    # One coil has nothing to spare that would show what moved during the first cycle.
    provisional = coils.provisional or is_open or (len(frame.frame.kspace) == 1 and pool.frames > 1)
    return Advanced(estimate, after, provisional, (FIRST_CYCLE,) * (pool.frames > 1 and not provisional))


def _start_from(pool: FirstCycle, latest: Normalisation, is_complete: bool) -> FrameEstimate:
    """Solve the pool as one frame. That blurs what moved, so a complete one is then tracked through its own frames."""
    pooled = Normalisation.of(latest.context, pool.measurements(), latest.noise_variance, latest.distrust)
    estimate = begin(pooled.observation())
    if is_complete and pool.frames > 1:
        for frame in (*pool.replay(), latest.frame):
            estimate = follow(predict(replace(pooled, frame=frame).observation(), estimate.state, FrameHistory()))
        # Those frames have now been fitted three times, and agree with the image better than the truth does.
        # So their innovation is no measure for the next frame's.
        state, missed = estimate.state, 1 - estimate.observation.encoding.share
        variance = state.variance + latest.context.parameters.start_doubt * missed**2 * state.changes
        estimate = replace(estimate, state=replace(state, variance=variance, innovation=np.inf))
    return estimate


def _zero_filled(estimate: FrameEstimate) -> FrameEstimate:
    """Where nothing can tell an image from its copies, show them all: the coils' zero-filled root sum of squares."""
    encoding, shown = estimate.observation.encoding, np.zeros_like(estimate.inferred.shown)
    magnitude = np.linalg.norm(encoding.fourier.adjoint(encoding.frame.kspace), axis=0)
    shown[0] = magnitude * np.exp(1j * np.angle(encoding.backprojection[0]))
    return replace(estimate, inferred=estimate.inferred._replace(shown=shown))


def _joined_pool(state: TrackerState, coils: Coils, encoding: Encoding) -> FirstCycle | None:
    """The pool with this frame in it, if the frame belongs there. Only samples on the grid are pooled."""
    if encoding.lines is None or (state.last and not (state.pool and state.pool.wants(encoding))):
        return None
    frame = coils.uncompressed
    pool = state.pool or FirstCycle.empty(len(frame.kspace), encoding.shape)
    return pool.with_frame(encoding_of(frame, encoding.shape))


def _go_on(frame: Normalisation, state: TrackerState) -> tuple[FrameEstimate, TrackerState]:
    """Follow the last frame, or the reserve if that fits better: then a burst of bad frames leaves no mark."""
    parameters, reserve, history = frame.context.parameters, state.reserve, state.history
    unit = remembered.unit if (remembered := reserve or state.last) else None
    predictions = [
        predict(frame.observation(past), past, history if past.unit == unit else FrameHistory())
        for past in (state.last, reserve)
        if past and frame.is_in_range_of(past)
    ]
    if prediction := min(predictions, key=lambda each: each.surprise * each.state.unit**2, default=None):
        estimate = follow(prediction)
        is_alarming = estimate.is_alone or prediction.surprise > parameters.alarm * prediction.state.innovation
    else:
        estimate, is_alarming = begin(frame.observation()), True
    past = prediction.state if prediction else state.last
    if reserve is None or reserve is past or reserve.age >= parameters.reserve_frames:
        reserve = replace(past, age=0) if past and is_alarming else None
    else:
        reserve = replace(reserve, age=reserve.age + 1)
    # The history is in the unit of the oldest frame that is held.
    last = replace(estimate.state, noise_bound=frame.noise_variance)
    history = history if (reserve or last).unit == unit else FrameHistory()
    if (reserve or last).unit == last.unit and parameters.carries_mean:
        history = history.with_image(last.image, parameters.history_frames)
    after = TrackerState(sensitivity=state.sensitivity, last=last, reserve=reserve, history=history)
    return replace(estimate, state=last), after


def _under_new_maps(context: Context, state: TrackerState) -> TrackerState:
    last, history = state.last, state.history
    if not (state.sensitivity and last):
        return TrackerState(sensitivity=context.sensitivity)
    image = context.sensitivity.from_earlier(state.sensitivity, last.image)
    if len(image) != len(last.image):
        # Which set a pixel belongs to is now in doubt, so each set starts with the variances of all.
        changes, variance = (np.tile(cells[:2], (len(image), 1, 1, 1)) for cells in (last.changes, last.variance))
        blind = np.pad(last.blind.sum(axis=0, keepdims=True), ((0, len(image) - 1), (0, 0), (0, 0)))
        last, history = replace(last, changes=changes, variance=variance, flow=NONE, blind=blind), FrameHistory()
    elif np.linalg.norm(image - last.image) ** 2 > context.parameters.same_image * np.linalg.norm(image) ** 2:
        history = FrameHistory()
    last = replace(last, image=image, shared=NONE, trend=last.trend if history.images else NONE)
    return TrackerState(sensitivity=context.sensitivity, last=last, pool=state.pool, history=history)
