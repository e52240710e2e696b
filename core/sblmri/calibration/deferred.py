"""Renewing the maps of a large frame beside the stream, so that no one frame has to wait for it.

The state holds the renewal's inputs, and the new maps apply a fixed number of frames later. A thread works them out
meanwhile. It is only a shortcut: without it, as after a restart, that later frame computes the same bits itself.
"""

import threading
import weakref
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sblmri.calibration.estimate import Blocks
from sblmri.calibration.fold_evidence import Columns
from sblmri.calibration.named import Arrays, replaced, within
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators.blas import single_threaded_blas

DELAY_FRAMES = 4
LARGE = 2**20
"""Coils times pixels, from which renewals are deferred."""

Work = Callable[[Blocks, KspaceMeasurements], Arrays]

_started: dict[int, tuple[threading.Thread, list[Arrays]]] = {}


def new_job(blocks: Blocks, frame: KspaceMeasurements) -> Arrays:
    """A renewal's inputs as plain arrays, with the count of frames to `wait`."""
    names = ("kspace", "lines", "mask", "trajectory")
    fields = {name: array.copy() for name, array in vars(frame).items() if name in names and array is not None}
    columns = {name: np.asarray(value) for name, value in blocks.columns._asdict().items()} if blocks.columns else {}
    job = {"samples": blocks.samples, "ghosts": np.asarray(blocks.ghosts), "is_rival": np.asarray(blocks.is_rival)}
    return replaced(replaced(job, "frame_", fields), "columns_", columns) | {"wait": np.asarray(DELAY_FRAMES)}


def start(job: Arrays, work: Work) -> None:
    """Begin on another core. The outcome is kept for as long as any state holds the job."""
    outcome: list[Arrays] = []

    def run() -> None:
        with suppress(Exception):  # `finish` meets the same failure, in a frame that can report it.
            outcome.append(_done(job, work))

    key, thread = id(job["samples"]), threading.Thread(target=run, name="sblmri-maps")
    thread.start()
    _started[key] = thread, outcome
    weakref.finalize(job["samples"], _started.pop, key, None)


def finish(job: Arrays, work: Work) -> Arrays:
    thread, outcome = _started.pop(id(job["samples"]), (None, []))
    if thread:
        thread.join()
    return outcome[0] if outcome else _done(job, work)


def _done(job: Arrays, work: Work) -> Arrays:
    fields, held = within(job, "frame_"), within(job, "columns_")
    frame = NoncartesianMeasurements(**fields) if "trajectory" in fields else CartesianMeasurements(**fields)
    columns = Columns(held["data"], held["lines"], held["positions"], float(held["ghosts"])) if held else None
    with single_threaded_blas():
        return work(Blocks(job["samples"], float(job["ghosts"]), columns, bool(job["is_rival"])), frame)
