"""What a frame is solved from: the pool of a cold start, the last frame, or the one before a bad frame."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.compression import compress
from sblmri.data.measurements import CartesianMeasurements
from sblmri.data.settings import Settings
from sblmri.operators.fourier import to_image
from sblmri.solvers.tracking import memo, tracking
from sblmri.solvers.tracking.observation import Model
from sblmri.solvers.tracking.past import NONE, Carried
from sblmri.solvers.tracking.pooling import Pool
from sblmri.solvers.tracking.posing import Scene, scene_of
from sblmri.solvers.tracking.prediction import expect, with_gain
from sblmri.solvers.tracking.recall import Memory
from sblmri.solvers.tracking.report import FIRST_ROUND, RESTARTED
from sblmri.solvers.tracking.sensitivity import Sensitivity
from sblmri.solvers.tracking.tracking import Present


class Advanced(NamedTuple):
    present: Present
    carried: Carried
    provisional: bool
    warnings: tuple[str, ...]


def advance(model: Model, carried: Carried, coils: Coils, sensitivity: Sensitivity) -> Advanced:
    """Solve the frame in `coils`, whose maps are `sensitivity`, and keep what the next one needs."""
    if sensitivity is not carried.sensitivity:
        carried = _under_new_maps(model, carried, sensitivity)
    scene = scene_of(model, coils.measurements, sensitivity.maps, coils.noise_variance)
    pool = _joined_pool(model.settings, carried, coils)
    if not (pool and isinstance(scene.frame, CartesianMeasurements)):
        present, after = _go_on(scene, carried)
        return Advanced(present, after, coils.provisional, (RESTARTED,) * (bool(carried.last) and present.is_alone))
    is_open = pool.is_open(scene.frame)
    scene = scene._replace(distrust=model.parameters.guessed_maps * coils.provisional)
    present = _start_from(pool._replace(kspace=compress(coils.compression, pool.kspace)), scene, not is_open)
    if is_open and pool.frames == 1 and (coils.provisional or present.observation.sensing.is_lone_lattice):
        present = _zero_filled(present)
    after = Carried(sensitivity, present.now, None, pool if is_open or pool.frames == 1 else None)
    # One coil has nothing to spare that would show what moved during the first round.
    provisional = coils.provisional or is_open or (len(scene.frame.kspace) == 1 and pool.frames > 1)
    return Advanced(present, after, provisional, (FIRST_ROUND,) * (pool.frames > 1 and not provisional))


def _start_from(pool: Pool, scene: Scene, is_complete: bool) -> Present:
    """Solve the pool as one frame. That blurs what moved, so a complete one is then tracked through its own frames."""
    pooled = scene_of(scene.model, pool.measurements(), scene.maps, scene.noise_variance)
    pooled = pooled._replace(distrust=scene.distrust)
    present = tracking.begin(pooled.observation(pooled.rms), pooled.rms)
    if is_complete and pool.frames > 1:
        for frame in (*pool.replay(), scene.frame):
            observation = pooled._replace(frame=frame).observation(pooled.rms)
            prediction = with_gain(observation, expect(scene.model, present.now))
            present = tracking.follow(observation, present.now, prediction, Memory())
        # Those frames have now been fitted three times, and agree with the image better than the truth does.
        doubt = scene.model.parameters.start_doubt * (1 - present.observation.sensing.share) ** 2 * present.now.changes
        present = present._replace(now=present.now._replace(variance=present.now.variance + doubt, is_pooled=True))
    return present


def _zero_filled(present: Present) -> Present:
    """Where nothing can tell an image from its copies, show them all: the coils' zero-filled root sum of squares."""
    sensing = present.observation.sensing
    assert isinstance(sensing.frame, CartesianMeasurements)
    kspace, shown = np.zeros(sensing.maps.shape[1:], np.complex64), np.zeros_like(present.inferred.shown)
    kspace[:, sensing.frame.lines] = sensing.frame.kspace
    shown[0] = np.linalg.norm(to_image(kspace), axis=0) * np.exp(1j * np.angle(sensing.backprojection[0]))
    return present._replace(inferred=present.inferred._replace(shown=shown))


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
            expectation = memo.taken(past.image, expectation_key(model), partial(expect, model, past))
            attempts.append((observation, past, with_gain(observation, expectation)))
    unit = remembered.unit if (remembered := reserve or last) else None
    if attempts:
        observation, past, prediction = min(attempts, key=lambda each: each[2].innovation * each[1].unit ** 2)
        present = tracking.follow(observation, past, prediction, memory if past.unit == unit else Memory())
        is_alarming = present.is_alone or prediction.innovation > model.parameters.alarm * past.innovation
    else:
        present, past, is_alarming = tracking.begin(scene.observation(scene.rms), scene.rms), last, True
    if reserve is None or reserve is past or reserve.age >= model.parameters.reserve_frames:
        # The first round's image would win back the interleaves that it was fitted to, however wrong it is.
        reserve = past._replace(age=0) if past and is_alarming and not past.is_pooled else None
    else:
        reserve = reserve._replace(age=reserve.age + 1)
    # The memory is in the unit of the oldest frame that is held.
    memory = memory if (reserve or present.now).unit == unit else Memory()
    if (reserve or present.now).unit == present.now.unit and model.parameters.carries_mean:
        memory = memory.with_image(present.now.image, model.parameters.memory_frames)
    present = present._replace(now=present.now._replace(noise_bound=scene.noise_variance))
    return present, Carried(sensitivity, present.now, reserve, None, memory)


def _under_new_maps(model: Model, carried: Carried, sensitivity: Sensitivity) -> Carried:
    earlier, last, _, pool, memory = carried
    if not (earlier and last):
        return Carried(sensitivity)
    image = sensitivity.from_earlier(earlier, last.image)
    if len(image) != len(last.image):
        # Which set a pixel belongs to is now in doubt, so each set starts with the variances of all.
        changes, variance = (np.tile(cells[:2], (len(image), 1, 1, 1)) for cells in (last.changes, last.variance))
        blind = np.pad(last.blind.sum(axis=0, keepdims=True), ((0, len(image) - 1), (0, 0), (0, 0)))
        last, memory = last._replace(changes=changes, variance=variance, flow=NONE, blind=blind), Memory()
    elif np.linalg.norm(image - last.image) ** 2 > model.parameters.same_image * np.linalg.norm(image) ** 2:
        memory = Memory()
    return Carried(sensitivity, last._replace(image=image, shared=NONE), None, pool, memory)


def expectation_key(model: Model) -> tuple:
    return model.settings, model.parameters, type(model.passes)
