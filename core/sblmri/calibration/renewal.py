"""Renewing estimated maps, in phase with those before."""

from dataclasses import replace
from functools import partial

import numpy as np

from sblmri.calibration.centre import calibration_block
from sblmri.calibration.compression import compress
from sblmri.calibration.estimate import Blocks, estimate
from sblmri.calibration.misfit import mean_misfit
from sblmri.calibration.named import Arrays, replaced, within, without
from sblmri.calibration.null_space import kernel_side
from sblmri.calibration.schedule import GHOSTS, gathered
from sblmri.data.measurements import KspaceMeasurements
from sblmri.operators.nufft import Shape

_MODEL = ("maps", "second_maps", "compression", "second", "null_space_")


def renewed(shape: Shape, before: Arrays, frame: KspaceMeasurements) -> Arrays:
    """The carried arrays after one more frame. `maps` is a new object only if the maps have changed."""
    carried, blocks = gathered(shape, before, frame)
    block = None if frame.calibration is None else calibration_block(shape, frame.calibration)
    if block is not None and is_usable(block) and not np.array_equal(block, before.get("calibration", ())):
        carried = without(carried, "phase_reference", "second") | {"calibration": block, "blocks": block[None]}
        carried, blocks = carried | {"settled": np.asarray(True)}, Blocks(block[None], GHOSTS)
    return with_estimate(shape, carried, blocks, frame) if blocks else carried


def is_usable(block: np.ndarray) -> bool:
    return kernel_side(block[None]) > 1


def sets_of(carried: Arrays) -> list[np.ndarray]:
    return [carried[name] for name in ("maps", "second_maps") if name in carried]


def with_estimate(shape: Shape, carried: Arrays, blocks: Blocks, frame: KspaceMeasurements) -> Arrays:
    """The first maps that are no guess become the phase reference. Later ones take over only in phase with it."""
    if "whitening" in carried:
        whitened = partial(compress, carried["whitening"])
        columns = blocks.columns and blocks.columns._replace(data=whitened(blocks.columns.data))
        blocks = blocks._replace(samples=np.stack([whitened(block) for block in blocks.samples]), columns=columns)
        frame = replace(frame, kspace=whitened(frame.kspace))
    if blocks.is_rival and _misfit(carried, frame) is None:
        return carried
    found = estimate(shape, blocks, carried, frame)
    if blocks.is_rival:
        if (_misfit(found, frame) or np.inf) >= (_misfit(carried, frame) or 0):
            return carried
        # Single frames are still held to a null space that has their own noise level.
        found = replaced(found, "null_space_", within(carried, "null_space_"))
    first = found.pop("first")
    is_anew = "phase_reference" not in carried or "new_scene" in carried or ("second" in found) != ("second" in carried)
    if "settled" in carried and is_anew:
        found["phase_reference"], carried = first, without(carried, "new_scene")
    return without(carried, *_MODEL) | found


def _misfit(model: Arrays, frame: KspaceMeasurements) -> float | None:
    return mean_misfit(sets_of(model), replace(frame, kspace=compress(model["compression"], frame.kspace)))
