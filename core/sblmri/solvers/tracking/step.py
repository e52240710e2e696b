"""One frame under `prior: tracking`: start or go on, and keep what the next frame needs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.compression import compress
from sblmri.calibration.named import Arrays, replaced, within
from sblmri.data.measurements import CartesianMeasurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.tracking import memo, tracking
from sblmri.solvers.tracking.compiled.passes import CompiledPasses
from sblmri.solvers.tracking.observation import Model
from sblmri.solvers.tracking.parameters import DEFAULTS, Parameters
from sblmri.solvers.tracking.passes import Passes
from sblmri.solvers.tracking.past import NO_FLOW, NOT_BLIND, Carried
from sblmri.solvers.tracking.pooling import Pool
from sblmri.solvers.tracking.posing import Scene, scene_of
from sblmri.solvers.tracking.prediction import expect, with_gain
from sblmri.solvers.tracking.recall import Memory
from sblmri.solvers.tracking.report import PROVISIONAL, RESTARTED, report
from sblmri.solvers.tracking.sensitivity import Sensitivity
from sblmri.solvers.tracking.tracking import Present

PREFIX = "tracking_2_"
"""Numbered, so that the arrays of an older solver are passed over, and the sequence starts again."""

RESERVE_FRAMES = 6
GUESSED_MAPS = 0.03
"""Maps from one frame with gaps in its centre are a guess, whose errors an exact solution would amplify."""

SAME_IMAGE = 0.01
"""New maps that change the last image by more than this share of its energy void the memory of older ones."""


def tracking_step(
    settings: Settings,
    arrays: Mapping[str, np.ndarray],
    coils: Coils,
    threads: int | None,
    parameters: Parameters = DEFAULTS,
    prefix: str = PREFIX,
    passes: type[Passes] = CompiledPasses,
) -> tuple[Arrays, Result]:
    """Returns only the arrays named `prefix`…. The frame must hold a sample that is not zero."""
    carried = Carried.load(within(arrays, prefix))
    sensitivity = carried.sensitivity
    if coils.changed or sensitivity is None:
        sensitivity = Sensitivity.of(coils)
        carried = _under_new_maps(carried, sensitivity)
    model = Model(settings, parameters, passes(settings, threads), sensitivity.seen)
    scene = scene_of(model, coils.measurements, sensitivity.maps, coils.noise_variance)
    pool, provisional, restarted = _joined_pool(settings, carried, coils), coils.provisional, False
    if pool and isinstance(scene.frame, CartesianMeasurements):
        provisional |= (is_open := pool.is_open(scene.frame))
        scene = scene._replace(distrust=GUESSED_MAPS * (coils.provisional and pool.frames == 1))
        present = start_from(pool._replace(kspace=compress(coils.compression, pool.kspace)), scene, not is_open)
        carried = Carried(sensitivity, present.now, None, pool if is_open or pool.frames == 1 else None)
    else:
        had_past = bool(carried.last)
        present, carried = _go_on(scene, carried)
        restarted = had_past and present.is_alone
    result = report(present, sensitivity, coils)
    warnings = (PROVISIONAL,) * provisional + (RESTARTED,) * restarted + result.warnings
    return replaced({}, prefix, carried.arrays()), replace(result, provisional=provisional, warnings=warnings)


def prepare_ahead(settings: Settings, arrays: Mapping[str, np.ndarray]) -> None:
    """Work out what the next frame will expect. It takes one core, and leaves the others to the reply."""
    sensitivity, last, *_ = Carried.load(within(arrays, PREFIX))
    if sensitivity and last:
        model = Model(settings, DEFAULTS, CompiledPasses(settings, 1), sensitivity.seen)
        with single_threaded_blas():
            memo.derived(last.image, _expectation_key(model), partial(expect, model, last))


def start_from(pool: Pool, scene: Scene, is_complete: bool) -> Present:
    """Solve the pool as one frame. That blurs what moved, so a complete one is then tracked through its own frames."""
    pooled = scene_of(scene.model, pool.measurements(), scene.maps, scene.noise_variance)._replace(
        distrust=scene.distrust
    )
    present = tracking.begin(pooled.observation(pooled.rms), pooled.rms)
    if is_complete and pool.frames > 1:
        for frame in (*pool.replay(), scene.frame):
            observation = pooled._replace(frame=frame).observation(pooled.rms)
            prediction = with_gain(observation, expect(scene.model, present.now))
            present = tracking.follow(observation, present.now, prediction, Memory())
        # Those frames have now been fitted three times, and agree with the image better than the truth does.
        doubt = scene.model.parameters.start_doubt * (1 - present.observation.sensing.share) ** 2 * present.now.changes
        present = present._replace(now=present.now._replace(variance=present.now.variance + doubt))
    return present


def _joined_pool(settings: Settings, carried: Carried, coils: Coils) -> Pool | None:
    """The pool with this frame in it, if the frame belongs there."""
    if not isinstance(coils.measurements, CartesianMeasurements):
        return None
    if carried.last and not (carried.pool and carried.pool.wants(coils.measurements)):
        return None
    frame = coils.uncompressed
    assert isinstance(frame, CartesianMeasurements)
    return (carried.pool or Pool.empty(len(frame.kspace), settings.shape)).with_frame(frame)


def _go_on(scene: Scene, carried: Carried) -> tuple[Present, Carried]:
    """Follow the last frame, or the reserve if that fits better: then a burst of bad frames leaves no mark."""
    sensitivity, last, reserve, _, memory = carried
    model, attempts = scene.model, []
    for past in (last, reserve):
        if past and scene.is_in_range_of(past):
            observation = scene.observation(past.unit, past)
            expectation = memo.taken(past.image, _expectation_key(model), partial(expect, model, past))
            attempts.append((observation, past, with_gain(observation, expectation)))
    if attempts:
        observation, past, prediction = min(attempts, key=lambda each: each[2].innovation * each[1].unit ** 2)
        memory = memory if last and past.unit == last.unit else Memory()
        present = tracking.follow(observation, past, prediction, memory)
        is_alarming = present.is_alone or prediction.innovation > model.parameters.alarm * past.innovation
    else:
        present, past, memory, is_alarming = (
            tracking.begin(scene.observation(scene.rms), scene.rms),
            last,
            Memory(),
            True,
        )
    if reserve is None or reserve is past or reserve.age >= RESERVE_FRAMES:
        reserve = past._replace(age=0) if past and is_alarming else None
    else:
        reserve = reserve._replace(age=reserve.age + 1)
    memory = memory.with_image(present.now.image, model.parameters.memory_frames * model.parameters.carries_mean)
    return present, Carried(sensitivity, present.now, reserve, None, memory)


def _under_new_maps(carried: Carried, sensitivity: Sensitivity) -> Carried:
    earlier, last, _, pool, memory = carried
    if not (earlier and last):
        return Carried(sensitivity)
    image = sensitivity.from_earlier(earlier, last.image)
    if len(image) != len(last.image):
        # Which set a pixel belongs to is now in doubt, so each set starts with the variances of all.
        changes, variance = (np.tile(cells[:2], (len(image), 1, 1, 1)) for cells in (last.changes, last.variance))
        last, memory = last._replace(changes=changes, variance=variance, flow=NO_FLOW, blind=NOT_BLIND), Memory()
    elif np.linalg.norm(image - last.image) ** 2 > SAME_IMAGE * np.linalg.norm(image) ** 2:
        memory = Memory()
    return Carried(sensitivity, last._replace(image=image), None, pool, memory)


def _expectation_key(model: Model) -> tuple:
    return model.settings, model.parameters, type(model.passes)
