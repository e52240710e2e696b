"""One frame under `prior: tracking`, from a state's arrays to a result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.named import Arrays, replaced, within
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.tracking import memo
from sblmri.solvers.tracking.compiled.passes import CompiledPasses
from sblmri.solvers.tracking.observation import Model
from sblmri.solvers.tracking.parameters import DEFAULTS, Parameters
from sblmri.solvers.tracking.passes import Passes
from sblmri.solvers.tracking.past import Carried
from sblmri.solvers.tracking.prediction import expect
from sblmri.solvers.tracking.report import PROVISIONAL, report
from sblmri.solvers.tracking.sensitivity import Sensitivity
from sblmri.solvers.tracking.sequence import advance, expectation_key
from sblmri.solvers.tracking.tracking import Present

PREFIX = "tracking_2_"
"""Numbered, so that the arrays of an older solver are passed over, and the sequence starts again."""


def tracking_step(
    settings: Settings,
    arrays: Mapping[str, np.ndarray],
    coils: Coils,
    threads: int | None,
    parameters: Parameters = DEFAULTS,
    prefix: str = PREFIX,
    passes: type[Passes] = CompiledPasses,
    reporter: Callable[[Present, Sensitivity, Coils], Result] = report,
) -> tuple[Arrays, Result]:
    """Returns only the arrays named `prefix`…. The frame must hold a sample that is not zero."""
    carried = Carried.load(within(arrays, prefix))
    sensitivity = carried.sensitivity if carried.sensitivity and not coils.changed else Sensitivity.of(coils)
    model = Model(settings, parameters, passes(settings, threads), sensitivity.seen)
    present, carried, provisional, warnings = advance(model, carried, coils, sensitivity)
    result = reporter(present, sensitivity, coils)
    warnings = (PROVISIONAL,) * provisional + warnings + result.warnings
    return replaced({}, prefix, carried.arrays()), replace(result, provisional=provisional, warnings=warnings)


def prepare_ahead(settings: Settings, arrays: Mapping[str, np.ndarray], threads: int | None) -> None:
    """Work out what the next frame will expect."""
    sensitivity, last, *_, memory = Carried.load(within(arrays, PREFIX))
    if sensitivity and last:
        model = Model(settings, DEFAULTS, CompiledPasses(settings, threads), sensitivity.seen)
        with single_threaded_blas():
            memo.derived(last.image, expectation_key(model), partial(expect, model, last))
            if memory.images:
                memory.departures()
