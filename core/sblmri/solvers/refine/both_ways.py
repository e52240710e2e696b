"""One window refined: tracked forwards, tracked backwards, and each frame smoothed between the two."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.survey import surveyed_coils
from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import DenseMeasurements, Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.kspace_step import blank_result, has_signal
from sblmri.solvers.refine.smoothing import smooth
from sblmri.solvers.refine.windowing import Window
from sblmri.solvers.tracking.compiled.passes import CompiledPasses
from sblmri.solvers.tracking.observation import Model
from sblmri.solvers.tracking.parameters import DEFAULTS, Parameters
from sblmri.solvers.tracking.past import Carried, Past
from sblmri.solvers.tracking.report import PROVISIONAL, report
from sblmri.solvers.tracking.sensitivity import Sensitivity
from sblmri.solvers.tracking.sequence import advance
from sblmri.solvers.tracking.tracking import Present


class _Posed(NamedTuple):
    number: int
    coils: Coils
    sensitivity: Sensitivity
    model: Model


def refined_frames(
    settings: Settings,
    surveyed: Mapping[str, np.ndarray],
    measurements: Sequence[Measurements],
    window: Window,
    threads: int | None,
    pause: Callable[[], None],
    parameters: Parameters = DEFAULTS,
) -> list[Result]:
    passes, posed, results = CompiledPasses(settings, threads), list[_Posed](), {}
    with single_threaded_blas():
        for number, frame in zip(window.frames, measurements, strict=True):
            pause()
            if isinstance(frame, DenseMeasurements):
                raise InvalidInputError("measurements", "k-space", "those of a dense operator")
            coils = surveyed_coils(settings.shape, surveyed, frame, number)
            if not has_signal(settings, coils.measurements):
                results[number] = blank_result(settings, not posed, phase_known=not coils.estimated)
                continue
            is_same = posed and coils.maps is posed[-1].coils.maps
            sensitivity = posed[-1].sensitivity if is_same else Sensitivity.of(coils)
            posed.append(_Posed(number, coils, sensitivity, Model(settings, parameters, passes, sensitivity.seen)))
        for (number, coils, sensitivity, _), present, is_smoothed, provisional in _both_ways(posed, window, pause):
            weights = parameters.alone_weights if present.is_alone else parameters.tracked_weights
            result = report(present, sensitivity, coils, parameters.refined_weights if is_smoothed else weights)
            warnings = coils.warnings + (PROVISIONAL,) * provisional + result.warnings
            results[number] = replace(
                result, warnings=warnings, provisional=provisional, phase_known=not coils.estimated
            )
    return [results[number] for number in window.kept]


def _both_ways(
    posed: list[_Posed], window: Window, pause: Callable[[], None]
) -> Iterator[tuple[_Posed, Present, bool, bool]]:
    """From the last kept frame to the first: the frame, its solution, whether that is smoothed, and is provisional."""
    if not posed:
        return
    carried, forwards = Carried(), []
    for frame in posed:
        pause()
        present, carried, provisional, _ = advance(frame.model, carried, frame.coils, frame.sensitivity)
        forwards.append(present.now)
    if posed[-1].number in window.kept:
        yield posed[-1], present, False, provisional
    carried = carried._replace(last=present.now._replace(flow=-present.now.flow), pool=None)
    for t in reversed(range(len(posed) - 1)):
        if (frame := posed[t]).number < window.kept.start:
            return
        pause()
        later = present.now
        model = frame.model
        if forwards[t + 1].is_tracked and forwards[t].is_tracked:
            # The way back over a step that was tracked needs no second opinion, and its motion is nearly known.
            known = replace(
                model.parameters, suspicion=np.inf, momentum=1.0, motion_knots=model.parameters.motion_knots[-1:]
            )
            model = model._replace(parameters=known)
            carried = carried._replace(last=later._replace(flow=-forwards[t + 1].flow))
        present, carried, *_ = advance(model, carried, frame.coils, frame.sensitivity)
        if frame.number not in window.kept:
            continue
        sides = [(posed[t + 1], later._replace(flow=present.now.flow))] * (not present.is_alone)
        sides += [(posed[t - 1], forwards[t - 1]._replace(flow=forwards[t].flow))] if t else []
        neighbours = [seen for side, past in sides if (seen := _as_seen_by(frame, side, past))]
        # A frame that was better alone in both directions stays so.
        is_smoothed = bool(neighbours) and not (present.is_alone and not forwards[t].is_tracked)
        pause()
        yield frame, smooth(present, neighbours) if is_smoothed else present, is_smoothed, provisional


def _as_seen_by(frame: _Posed, side: _Posed, past: Past) -> Past | None:
    """A neighbour through this frame's maps, if it has as many sets."""
    if side.sensitivity is frame.sensitivity:
        return past
    if len(side.sensitivity.maps) != len(frame.sensitivity.maps):
        return None
    return past._replace(image=frame.sensitivity.from_earlier(side.sensitivity, past.image))
