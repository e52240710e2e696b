"""One window refined: tracked forwards, tracked backwards, and then solved jointly."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sblmri.calibration.survey import surveyed_coils
from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import DenseMeasurements, Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.kspace_step import blank_result, has_signal
from sblmri.solvers.refine.blocks import in_blocks
from sblmri.solvers.refine.both_ways import Posed, both_ways
from sblmri.solvers.refine.windowing import Window
from sblmri.solvers.tracking.compiled.passes import CompiledPasses
from sblmri.solvers.tracking.observation import Model
from sblmri.solvers.tracking.parameters import DEFAULTS, Parameters
from sblmri.solvers.tracking.report import PROVISIONAL, report
from sblmri.solvers.tracking.sensitivity import Sensitivity


def refined_frames(
    settings: Settings,
    surveyed: Mapping[str, np.ndarray],
    measurements: Sequence[Measurements],
    window: Window,
    threads: int | None,
    pause: Callable[[], None],
    parameters: Parameters = DEFAULTS,
) -> list[Result]:
    passes, posed, results = CompiledPasses(settings, threads), list[Posed](), {}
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
            posed.append(Posed(number, coils, sensitivity, Model(settings, parameters, passes, sensitivity.seen)))
        tracked, provisional = both_ways(posed, pause)
        for (number, coils, sensitivity, _), present in in_blocks(tracked, window, pause):
            result = report(present, sensitivity, coils)
            warnings = coils.warnings + (PROVISIONAL,) * provisional + result.warnings
            results[number] = replace(
                result, warnings=warnings, provisional=provisional, phase_known=not coils.estimated
            )
    return [results[number] for number in window.kept]
