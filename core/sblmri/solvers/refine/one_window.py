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
from sblmri.solvers.tracking.filter import FrameEstimate
from sblmri.solvers.tracking.model import Model
from sblmri.solvers.tracking.report import PROVISIONAL, one_image, report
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
    draws: int,
    seed: int,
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
                    if draws:
                        results[number] = replace(
                            results[number], draws=np.zeros((draws, *settings.shape), np.complex64)
                        )
                    continue
                if not frames or coils.maps is not frames[-1].coils.maps:
                    context = context_of(plane.settings, model, plane.backend, Sensitivity.of(coils))
                place = int(np.searchsorted(surveyed["moves"], number, "right"))
                frames.append(Calibrated(number, coils, context, place))
            if any(frame.number in window.kept for frame in frames):
                refined = _refined(frames, window, pause, draws, seed)
                results |= {number: plane.as_asked(result) for number, result in refined.items()}
    return [results[number] for number in window.kept]


def _refined(
    frames: list[Calibrated], window: Window, pause: Callable[[], None], draws: int, seed: int
) -> dict[int, Result]:
    tracked, provisional = forward_backward(frames, pause)
    results = {}
    for (number, coils, *_), estimate, errors in in_blocks(tracked, window, pause, draws, seed):
        result = report(estimate, coils)
        result = replace(result, draws=_drawn(estimate, errors, result) if draws else None)
        warnings = coils.warnings + (PROVISIONAL,) * provisional + result.warnings
        results[number] = replace(result, warnings=warnings, provisional=provisional, phase_known=not coils.estimated)
    return results


def _drawn(estimate: FrameEstimate, errors: list[np.ndarray], result: Result) -> np.ndarray:
    """The image with each of the errors, in the input's units."""
    sensitivity = estimate.observation.context.sensitivity
    images = np.stack([one_image((estimate.inferred.shown + error) * sensitivity.inverse_rss) for error in errors])
    return images * result.std.dtype.type(estimate.state.unit / sensitivity.peak)
