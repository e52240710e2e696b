"""Frames tracked forwards, and then backwards with all that the way forward has learned."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import Coils
from sblmri.solvers.tracking.filter import FrameEstimate
from sblmri.solvers.tracking.observation import Context
from sblmri.solvers.tracking.state import TrackerState
from sblmri.solvers.tracking.tracker import advance


class Calibrated(NamedTuple):
    """`place` counts the slice's moves before the frame."""

    number: int
    coils: Coils
    context: Context
    place: int


class _Forward(NamedTuple):
    """What is kept of the way forward. `variance` is the mean Φ in the input's units; a lone frame has no `flow`."""

    image: np.ndarray
    unit: float
    variance: float
    flow: np.ndarray | None


Tracked = tuple[Calibrated, FrameEstimate]


def forward_backward(frames: list[Calibrated], pause: Callable[[], None]) -> tuple[Iterator[Tracked], bool]:
    """The frames as tracked on the way back, from the last on; and whether even the last is provisional."""
    state, forwards, provisional = TrackerState(), list[_Forward](), False
    for frame in frames:
        pause()
        estimate, state, provisional, _ = advance(frame.context, state, frame.coils)
        now = estimate.state
        variance = np.inf if provisional else frame.context.mean_of(now.variance) * now.unit**2
        forwards.append(_Forward(now.image, now.unit, variance, now.flow if now.is_tracked else None))

    def back(estimate: FrameEstimate, state: TrackerState) -> Iterator[Tracked]:
        yield frames[-1], estimate
        state = replace(
            state, last=replace(estimate.state, flow=-estimate.state.flow, trend=-estimate.state.trend), pool=None
        )
        for frame in frames[-2::-1]:
            pause()
            context, flow = frame.context, forwards.pop().flow
            if flow is not None and forwards[-1].flow is not None:
                # The way back over a step that was tracked needs no second opinion, and its motion is nearly known.
                knots = context.parameters.motion_knots[-1:]
                known = replace(context.parameters, suspicion=np.inf, momentum=1.0, motion_knots=knots)
                context = replace(context, parameters=known)
                state = replace(state, last=replace(estimate.state, flow=-flow))
            # A frame's own image fits its samples too well, and would hide its error.
            state = replace(state, history=state.history.without(forwards[-1].image))
            estimate, state, *_ = advance(context, state, frame.coils)
            yield frame, _with_surer_image(estimate, forwards[-1])

    return back(estimate, state) if frames else iter(()), provisional


def _with_surer_image(estimate: FrameEstimate, forward: _Forward) -> FrameEstimate:
    """The joint solve starts from the mean of both ways, whose lags cancel, unless one of them knew far less.

    So it is for the way back, of the last frame before a new scene.
    """
    context, now = estimate.observation.context, estimate.state
    share = forward.variance / (context.mean_of(now.variance) * now.unit**2 + 1e-100)
    if share >= context.parameters.surer:
        return estimate
    image = forward.image * np.float32(forward.unit / now.unit)
    if share * context.parameters.surer >= 1:
        return replace(estimate, state=replace(now, image=(now.image + image) / 2))
    now = replace(now, image=image, variance=now.variance * share, blind=now.blind * share)
    return replace(
        estimate, state=now, inferred=estimate.inferred._replace(energies=estimate.inferred.energies * share)
    )
