"""Renewing the maps of a large frame in stages, one or two a frame, so that no frame has to wait for all of them.

The state holds the renewal's inputs, and the new maps apply a fixed number of frames later. The stages that are done
meanwhile are only a shortcut: without them, as after a restart, that later frame computes the same bits itself.
"""

import weakref
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sblmri.calibration.estimate import Blocks
from sblmri.calibration.named import Arrays, replaced, within
from sblmri.calibration.stages import Stages, finished
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators.nufft import Shape

DELAY_FRAMES = 10
LARGE = 2**20
"""Coils times pixels, from which renewals are deferred."""

Work = Callable[[Blocks, KspaceMeasurements], Stages[Arrays]]

_begun: dict[int, Stages[Arrays]] = {}
"""By the `id` of a job's `wait`, which is a new array in each frame, for as long as a state holds that."""


def is_large(shape: Shape, frame: KspaceMeasurements) -> bool:
    return len(frame.kspace) * shape[0] * shape[1] >= LARGE


def new_job(blocks: Blocks, frame: KspaceMeasurements, is_pressing: bool) -> Arrays:
    """A renewal's inputs as plain arrays, with the count of frames to `wait`, and its `pace` in stages a frame."""
    names = ("kspace", "lines", "mask", "trajectory")
    fields = {name: array.copy() for name, array in vars(frame).items() if name in names and array is not None}
    job = {name: np.asarray(value) for name, value in blocks._asdict().items()}
    pace = 1 + is_pressing
    return replaced(job, "frame_", fields) | {"wait": np.asarray(DELAY_FRAMES // pace), "pace": np.asarray(pace)}


def advanced(job: Arrays, work: Work) -> np.ndarray:
    """Do one frame's stages, and return the job's next `wait`."""
    stages, wait = _taken(job, work), np.asarray(job["wait"] - 1)
    with suppress(Exception):  # `finish` meets the same failure, in the same frame with or without a restart.
        try:
            for _ in range(int(job.get("pace", 1))):
                next(stages)
        except StopIteration as end:
            stages = _holding(end.value)
        _begun[id(wait)] = stages
        weakref.finalize(wait, _begun.pop, id(wait), None)
    return wait


def finish(job: Arrays, work: Work) -> Arrays:
    return finished(_taken(job, work))


def _taken(job: Arrays, work: Work) -> Stages[Arrays]:
    if stages := _begun.pop(id(job["wait"]), None):
        return stages
    fields = within(job, "frame_")
    frame = NoncartesianMeasurements(**fields) if "trajectory" in fields else CartesianMeasurements(**fields)
    return work(Blocks(job["samples"], float(job["ghosts"]), bool(job["is_mature"]), bool(job["is_rival"])), frame)


def _holding(outcome: Arrays) -> Stages[Arrays]:
    yield from ()
    return outcome
