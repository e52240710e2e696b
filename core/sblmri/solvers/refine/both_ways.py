"""One window refined: tracked forwards, tracked backwards, and then solved jointly."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, islice
from operator import itemgetter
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
from sblmri.solvers.refine.joint import solve_jointly
from sblmri.solvers.refine.windowing import Window
from sblmri.solvers.tracking.compiled.passes import CompiledPasses
from sblmri.solvers.tracking.observation import Model
from sblmri.solvers.tracking.parameters import DEFAULTS, Causes, Parameters
from sblmri.solvers.tracking.past import Carried
from sblmri.solvers.tracking.planes import inner
from sblmri.solvers.tracking.report import PROVISIONAL, report
from sblmri.solvers.tracking.sensitivity import Sensitivity
from sblmri.solvers.tracking.sequence import advance
from sblmri.solvers.tracking.tracking import Present

JOINT_PIXELS = 2**21
JOINT_FRAMES = 8
"""Frames are solved jointly until they hold that many pixels, at 250 bytes each, and are at least this many."""
CONTEXT = 2
"""Frames on each side that a joint solve reads but leaves to the next one."""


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
    reporter: Callable[[Present, Sensitivity, Coils, Causes[float]], Result] = report,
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
        tracked, provisional = _both_ways(posed, pause)
        for (number, coils, sensitivity, _), present, is_joint in _jointly(tracked, window, pause):
            weights = parameters.refined_weights if is_joint else parameters.tracked_weights
            result = reporter(present, sensitivity, coils, parameters.alone_weights if present.is_alone else weights)
            warnings = coils.warnings + (PROVISIONAL,) * provisional + result.warnings
            results[number] = replace(
                result, warnings=warnings, provisional=provisional, phase_known=not coils.estimated
            )
    return [results[number] for number in window.kept]


class _Forward(NamedTuple):
    """What is kept of the way forward. `variance` is the mean Φ in the input's units; a lone frame has no `flow`."""

    image: np.ndarray
    unit: float
    variance: float
    flow: np.ndarray | None


_Tracked = tuple[_Posed, Present]


def _both_ways(posed: list[_Posed], pause: Callable[[], None]) -> tuple[Iterator[_Tracked], bool]:
    """The frames as tracked on the way back, from the last on; and whether even the last is provisional."""
    carried, forwards, provisional = Carried(), list[_Forward](), False
    for frame in posed:
        pause()
        present, carried, provisional, _ = advance(frame.model, carried, frame.coils, frame.sensitivity)
        now = present.now
        variance = np.inf if provisional else frame.model.mean_of(now.variance) * now.unit**2
        forwards.append(_Forward(now.image, now.unit, variance, now.flow if now.is_tracked else None))

    def back(present: Present, carried: Carried) -> Iterator[_Tracked]:
        yield posed[-1], present
        carried = carried._replace(last=present.now._replace(flow=-present.now.flow), pool=None)
        for frame in posed[-2::-1]:
            pause()
            model, flow = frame.model, forwards.pop().flow
            if flow is not None and forwards[-1].flow is not None:
                # The way back over a step that was tracked needs no second opinion, and its motion is nearly known.
                knots = model.parameters.motion_knots[-1:]
                known = replace(model.parameters, suspicion=np.inf, momentum=1.0, motion_knots=knots)
                model, carried = (
                    model._replace(parameters=known),
                    carried._replace(last=present.now._replace(flow=-flow)),
                )
            present, carried, *_ = advance(model, carried, frame.coils, frame.sensitivity)
            yield frame, _with_surer_image(present, forwards[-1])

    return back(present, carried) if posed else iter(()), provisional


def _with_surer_image(present: Present, forward: _Forward) -> Present:
    """The joint solve starts from the way back, unless that knew far less, as of the last frame before a new scene."""
    model, now = present.observation.model, present.now
    share = forward.variance / (model.mean_of(now.variance) * now.unit**2 + 1e-100)
    if share * model.parameters.surer >= 1:
        return present
    image = forward.image * np.float32(forward.unit / now.unit)
    now = now._replace(image=image, variance=now.variance * share, blind=now.blind * share)
    return present._replace(now=now, inferred=present.inferred._replace(energies=present.inferred.energies * share))


def _in_runs(tracked: Iterator[_Tracked]) -> Iterator[tuple[int, _Tracked]]:
    """Number the runs of frames that have the same maps and unit, and no leap in their energy."""
    run, last_kind, last_energy = 0, None, 0.0
    for frame, present in tracked:
        kind, energy = (id(frame.sensitivity), present.now.unit), inner(present.now.image, present.now.image)
        leap = frame.model.parameters.discontinuity
        run += kind != last_kind or not last_energy / leap <= energy <= last_energy * leap
        last_kind, last_energy = kind, energy
        yield run, (frame, present)


def _jointly(
    tracked: Iterator[_Tracked], window: Window, pause: Callable[[], None]
) -> Iterator[tuple[_Posed, Present, bool]]:
    """The kept frames, and whether each was solved with others."""
    for _, group in groupby(_in_runs(tracked), itemgetter(0)):
        run = map(itemgetter(1), group)
        block, done = [next(run)], 0
        size = max(JOINT_PIXELS // block[0][1].now.image.size, JOINT_FRAMES)
        while done < len(block):
            block += islice(run, size - len(block))
            stop = len(block) - CONTEXT * (len(block) == size)
            frames, presents = zip(*block, strict=True)
            solved = solve_jointly(presents, pause) if len(block) > 1 else presents
            for frame, present in zip(frames[done:stop], solved[done:stop], strict=True):
                if frame.number in window.kept:
                    yield frame, present, len(block) > 1
            block, done = (block[-2 * CONTEXT :], CONTEXT) if len(block) == size else ([], 0)
