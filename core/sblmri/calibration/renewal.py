"""Renewing estimated maps, in phase with those before."""

from dataclasses import replace
from functools import partial

import numpy as np

from sblmri.calibration import deferred
from sblmri.calibration.centre import calibration_block
from sblmri.calibration.compression import compress
from sblmri.calibration.estimate import Blocks, estimate
from sblmri.calibration.misfit import mean_misfit, noise_share, sets_of
from sblmri.calibration.named import Arrays, replaced, within, without
from sblmri.calibration.noise_level import noise_variance
from sblmri.calibration.null_space import kernel_side
from sblmri.calibration.schedule import GHOSTS, gathered
from sblmri.calibration.stages import Stages, finished
from sblmri.data.measurements import KspaceMeasurements
from sblmri.operators.nufft import Shape

UNFOLDING_ALLOWANCE = 1.15
"""A rival that has found fold-over may fit a frame this much worse by chance, since one frame shows little of that."""

GOOD_FIT = 1.4
"""In a large frame, maps whose misfit is within this of the noise meet no rival mean: it would gain too little."""

_MODEL = ("maps", "second_maps", "compression", "second", "null_space_", "noise_share", "new_scene")


def renewed(shape: Shape, before: Arrays, frame: KspaceMeasurements) -> Arrays:
    """The carried arrays after one more frame. `maps` is a new object only if the maps have changed."""
    carried, blocks = gathered(shape, before, frame)
    block = None if frame.calibration is None else calibration_block(shape, frame.calibration)
    if block is not None and is_usable(block) and not np.array_equal(block, before.get("calibration", ())):
        carried = without(carried, "phase_reference", "second") | {"calibration": block, "blocks": block[None]}
        return with_estimate(shape, carried | {"settled": np.asarray(True)}, Blocks(block[None], GHOSTS), frame)
    is_urgent = "settled" not in before or "new_scene" in carried
    if blocks and (is_urgent or not deferred.is_large(shape, frame)):
        return with_estimate(shape, carried, blocks, frame)
    if job := within(carried, "job_"):
        work = partial(_new_model, shape, carried)
        if job["wait"] > 1:
            carried = carried | {"job_wait": deferred.advanced(job, work)}
        else:
            adopted = _adopted(without(carried, "next_"), deferred.finish(job, work))
            carried = replaced(adopted, "job_", within(carried, "next_"))
    if blocks:  # Of those that fall due during a renewal, the latest is kept.
        # Late maps leave ghosts where the body moves or folds.
        job = deferred.new_job(blocks, frame, is_pressing="has_moved" in carried or "second" in carried)
        return replaced(carried, "next_" if "job_wait" in carried else "job_", job)
    return carried


def is_usable(block: np.ndarray) -> bool:
    return kernel_side(block[None]) > 1


def with_estimate(shape: Shape, carried: Arrays, blocks: Blocks, frame: KspaceMeasurements) -> Arrays:
    return _adopted(without(carried, "job_", "next_"), finished(_new_model(shape, carried, blocks, frame)))


def _adopted(carried: Arrays, model: Arrays) -> Arrays:
    return without(carried, *_MODEL) | model if model else carried


def _new_model(shape: Shape, carried: Arrays, blocks: Blocks, frame: KspaceMeasurements) -> Stages[Arrays]:
    """Empty if a rival loses. The first maps that are no guess become the phase reference for all later ones."""
    if "whitening" in carried:
        whitened = partial(compress, carried["whitening"])
        blocks = blocks._replace(samples=np.stack([whitened(block) for block in blocks.samples]))
        frame = replace(frame, kspace=whitened(frame.kspace))
    present = _misfit(carried, frame) if blocks.is_rival else np.inf
    may_skip = blocks.is_rival and len(blocks.samples) == 1 and deferred.is_large(shape, frame)
    if present is None or (may_skip and present < _good_fit(shape, carried, frame)):
        return {}
    if blocks.is_rival:
        yield
    found = yield from estimate(shape, blocks, carried, frame)
    yield
    if blocks.is_rival:
        allowance = UNFOLDING_ALLOWANCE if "second" in found and "second" not in carried else 1
        if (_misfit(found, frame) or np.inf) >= allowance * present:
            return {}
        # Single frames are still held to a null space that has their own noise level.
        found = replaced(found, "null_space_", within(carried, "null_space_"))
        yield
    first = found.pop("first")
    is_anew = "phase_reference" not in carried or "new_scene" in carried or ("second" in found) != ("second" in carried)
    if "settled" in carried and is_anew:
        found["phase_reference"] = first
    elif "new_scene" in carried:
        found["new_scene"] = carried["new_scene"]
    if "settled" in carried:
        found["noise_share"] = noise_share(shape, sets_of(found), _compressed(found, frame))
    return found


def _good_fit(shape: Shape, model: Arrays, frame: KspaceMeasurements) -> float:
    return GOOD_FIT * noise_variance(shape, _compressed(model, frame)) * float(model["noise_share"])


def _misfit(model: Arrays, frame: KspaceMeasurements) -> float | None:
    return mean_misfit(sets_of(model), _compressed(model, frame))


def _compressed(model: Arrays, frame: KspaceMeasurements) -> KspaceMeasurements:
    return replace(frame, kspace=compress(model["compression"], frame.kspace))
