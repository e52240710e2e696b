"""Solving a case in this process. The solver gets what a scanner would send, and the maps if the case has any."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import sblmri
from benchmarks.cases import Case
from sblmri.calibration import Coils, update_coils
from sblmri.data.measurements import Measurements
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.refine import refine
from sblmri.solvers.tracking.step import tracking_step


def settings_of(case: Case, **settings: Any) -> sblmri.Settings:
    return sblmri.Settings(case.shape, "cartesian" if case.trajectory is None else "noncartesian", **settings)


def measurements(case: Case) -> Iterator[Measurements]:
    for frame in range(len(case.kspace)):
        fields = case.fields(frame) | {"maps": None if frame else case.maps}
        yield sblmri.parse_frame(settings_of(case), fields).measurements


def live(case: Case, **settings: Any) -> list[sblmri.Result]:
    """The results that a server would give."""
    state, results = sblmri.State(settings_of(case, **settings)), []
    for frame in measurements(case):
        state, result = sblmri.step(state, frame)
        results.append(result)
    return results


def refined(case: Case, threads: int | None = None, **settings: Any) -> list[sblmri.Result]:
    return list(refine(settings_of(case, **settings), lambda: measurements(case), threads=threads))


def calibrated(shape: tuple[int, int], frames: Iterable[Measurements]) -> list[Coils]:
    """Each frame with its coil model, which no parameter of the tracker changes."""
    models = []
    with single_threaded_blas():
        for frame in frames:
            models.append(update_coils(shape, models[-1].arrays if models else {}, frame))
    return models


def tracked(settings: sblmri.Settings, models: Iterable[Coils], **variant: Any) -> Iterator[sblmri.Result]:
    """The live results, with other `parameters`, `passes` or another `reporter` for `tracking_step`."""
    arrays = {}
    for coils in models:
        with single_threaded_blas():
            arrays, result = tracking_step(settings, arrays, coils, None, **variant)
        yield replace(result, phase_known=not coils.estimated)


def images_of(results: Iterable[sblmri.Result]) -> np.ndarray:
    return np.stack([result.image for result in results])
