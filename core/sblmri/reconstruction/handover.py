"""Handing a short series to a worker process. Small frames spend most of their time holding the interpreter's lock."""

import importlib
import io
import pickle
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import FunctionType
from typing import Any

from sblmri.reconstruction.clock import solver_clock
from sblmri.reconstruction.collecting import SolvedFrame
from sblmri.reconstruction.plan import Assignment
from sblmri.reconstruction.processes import Worker, WorkerDiedError
from sblmri.reconstruction.run import Run
from sblmri.solvers.tracking.model import Model

MAX_SERIES_BYTES = 2**26
"""Of a series' frames and results, which travel whole."""
RESULT_BYTES_PER_PIXEL = 12
DRAW_BYTES_PER_PIXEL = 8


def load_solver() -> None:
    importlib.import_module("sblmri.solvers.kspace_step")


def becomes_ready(worker: Worker) -> bool:
    with suppress(WorkerDiedError):
        worker.call(load_solver)
        return True
    return False


def solved_by(worker: Worker, assignment: Assignment) -> list[SolvedFrame] | None:
    """None if the assignment is too large, or fails there. Solving it here then gives its images, or its error."""
    frames, size = [], 0
    for frame in assignment.read():
        frames.append(frame)
        size += (RESULT_BYTES_PER_PIXEL + DRAW_BYTES_PER_PIXEL * assignment.plan.draws) * assignment.settings.pixels
        size += sum(getattr(value, "nbytes", 0) for value in (*vars(frame.measurements).values(), frame.reference))
        if size > MAX_SERIES_BYTES:
            return None
    with suppress(Exception):
        return worker.call(_solve, replace(assignment, frames=partial(iter, frames)))
    return None


def can_travel(model: Model | None) -> bool:
    """Whether a model is made of the library's own parts alone.

    A worker would import a researcher's code anew, from a file that may have changed, or fail to find a notebook's.
    """

    class Inspector(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            is_code = isinstance(part, type | FunctionType)
            if is_code and part.__module__.partition(".")[0] not in ("sblmri", "numpy", "builtins", "copyreg"):
                raise pickle.PicklingError
            return NotImplemented

    with suppress(Exception):
        Inspector(io.BytesIO()).dump(model)
        return True
    return False


def _solve(assignment: Assignment) -> list[SolvedFrame]:
    with solver_clock() as clock:
        return list(Run(assignment, 1, lambda: None, clock))
