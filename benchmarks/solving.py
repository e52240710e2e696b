"""Solving a case in this process. The solver gets what a scanner would send, and the maps if the case has any."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import sblmri
from benchmarks.cases import Case
from sblmri.calibration import Coils, calibrate
from sblmri.data.measurements import Measurements
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.refine import refine
from sblmri.solvers.tracking.backend import Backend
from sblmri.solvers.tracking.model import DEFAULT_MODEL, Model
from sblmri.solvers.tracking.state import TrackerState
from sblmri.solvers.tracking.tracker import tracking_step


def settings_of(case: Case, **settings: Any) -> sblmri.Settings:
    return sblmri.Settings(case.shape, "cartesian" if case.trajectory is None else "noncartesian", **settings)


def measurements(case: Case) -> Iterator[Measurements]:
    for frame in range(len(case.kspace)):
        fields = case.fields(frame) | {"maps": None if frame else case.maps}
        yield sblmri.parse_frame(settings_of(case), fields).measurements


def live(case: Case, model: Model | None = None, threads: int | None = None, **settings: Any) -> list[sblmri.Result]:
    """The results that a server would give."""
    state, results = sblmri.State(settings_of(case, **settings)), []
    for frame in measurements(case):
        state, result = sblmri.step(state, frame, threads=threads, model=model)
        results.append(result)
    return results


def refined(case: Case, threads: int | None = None, model: Model | None = None, **settings: Any) -> list[sblmri.Result]:
    return list(refine(settings_of(case, **settings), lambda: measurements(case), threads=threads, model=model))


def calibrated(shape: tuple[int, int], frames: Iterable[Measurements]) -> list[Coils]:
    """Each frame with its calibration, which no parameter of the tracker changes."""
    found = []
    for frame in frames:
        found.append(calibrate(found[-1].state if found else None, frame, shape))
    return found


def tracked(
    settings: sblmri.Settings,
    calibrations: Iterable[Coils],
    model: Model = DEFAULT_MODEL,
    backend: type[Backend] = CompiledBackend,
) -> Iterator[sblmri.Result]:
    """The live results, without the work of calibrating."""
    state = TrackerState()
    for coils in calibrations:
        with single_threaded_blas():
            state, result = tracking_step(settings, state, coils, model, backend(settings, None))
        yield replace(result, phase_known=not coils.estimated)


def images_of(results: Iterable[sblmri.Result]) -> np.ndarray:
    return np.stack([result.image for result in results])
