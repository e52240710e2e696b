"""One window refined: tracked forwards, tracked backwards, and then solved jointly."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from sblmri.calibration.survey import surveyed_coils
from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import DenseMeasurements, Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.kspace_step import blank_result, has_signal, within
from sblmri.solvers.refine.blocks import in_blocks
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
    backend, results, starts = CompiledBackend(settings, threads), {}, surveyed["planes"]
    numbered = zip(window.frames, measurements, strict=True)
    with single_threaded_blas():
        for plane, members in groupby(numbered, lambda each: int(np.searchsorted(starts, each[0], "right")) - 1):
            maps, frames = within(surveyed, f"plane_{plane}_"), list[Calibrated]()
            for number, frame in members:
                pause()
                if isinstance(frame, DenseMeasurements):
                    raise InvalidInputError("measurements", "k-space", "those of a dense operator")
                own = number - int(starts[plane])
                coils = surveyed_coils(settings.shape, maps, frame, own, model.parameters.calibration, model.encoding)
                if not has_signal(settings, coils.measurements):
                    results[number] = blank_result(settings, not frames, phase_known=not coils.estimated)
                    continue
                is_same = frames and coils.maps is frames[-1].coils.maps
                context = frames[-1].context if is_same else context_of(settings, model, backend, Sensitivity.of(coils))
                frames.append(
                    Calibrated(number, coils, context, int(np.searchsorted(surveyed["moves"], number, "right")))
                )
            if any(frame.number in window.kept for frame in frames):
                results |= _refined(frames, window, pause)
    return [results[number] for number in window.kept]


def _refined(frames: list[Calibrated], window: Window, pause: Callable[[], None]) -> dict[int, Result]:
    tracked, provisional = forward_backward(frames, pause)
    results = {}
    for (number, coils, *_), estimate in in_blocks(tracked, window, pause):
        result = report(estimate, coils)
        warnings = coils.warnings + (PROVISIONAL,) * provisional + result.warnings
        results[number] = replace(result, warnings=warnings, provisional=provisional, phase_known=not coils.estimated)
    return results
