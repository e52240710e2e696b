"""One window refined: tracked forwards, tracked backwards, and then solved jointly."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import DenseMeasurements, Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.kspace_step import blank_result, has_signal, within
from sblmri.solvers.refine.blocks import in_blocks
from sblmri.solvers.refine.calibrating import calibrated_plane
from sblmri.solvers.refine.forward_backward import Calibrated, forward_backward
from sblmri.solvers.refine.windowing import Window
from sblmri.solvers.tracking.model import Model
from sblmri.solvers.tracking.report import PROVISIONAL, report
from sblmri.solvers.tracking.state import Sensitivity
from sblmri.solvers.tracking.tracker import context_of


def refined_frames(
    settings: Settings,
    surveyed: Mapping[str, np.ndarray],
    measurements: Sequence[Measurements],
    window: Window,
    threads: int | None,
    pause: Callable[[], None],
    model: Model,
) -> list[Result]:
    results, starts = {}, surveyed["planes"]
    with single_threaded_blas():
        numbered = zip(window.frames, measurements, strict=True)
        for index, members in groupby(numbered, lambda each: int(np.searchsorted(starts, each[0], "right")) - 1):
            (numbers, given), frames = zip(*members, strict=True), list[Calibrated]()
            if any(isinstance(frame, DenseMeasurements) for frame in given):
                raise InvalidInputError("measurements", "k-space", "those of a dense operator")
            if not any(number in window.kept for number in numbers):
                continue
            maps, first = within(surveyed, f"plane_{index}_"), numbers[0] - int(starts[index])
            plane = calibrated_plane(settings, maps, given, first, threads, pause, model)
            for number, coils in zip(numbers, plane.coils, strict=True):
                if not has_signal(plane.settings, coils.measurements):
                    results[number] = blank_result(settings, not frames, phase_known=not coils.estimated)
                    continue
                if not frames or coils.maps is not frames[-1].coils.maps:
                    context = context_of(plane.settings, model, plane.backend, Sensitivity.of(coils))
                place = int(np.searchsorted(surveyed["moves"], number, "right"))
                frames.append(Calibrated(number, coils, context, place))
            if any(frame.number in window.kept for frame in frames):
                results |= {number: plane.as_asked(each) for number, each in _refined(frames, window, pause).items()}
    return [results[number] for number in window.kept]


def _refined(frames: list[Calibrated], window: Window, pause: Callable[[], None]) -> dict[int, Result]:
    tracked, provisional = forward_backward(frames, pause)
    results = {}
    for (number, coils, *_), estimate in in_blocks(tracked, window, pause):
        result = report(estimate, coils)
        warnings = coils.warnings + (PROVISIONAL,) * provisional + result.warnings
        results[number] = replace(result, warnings=warnings, provisional=provisional, phase_known=not coils.estimated)
    return results
