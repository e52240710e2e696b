"""The step at the heart of sblmri: (state, measurements) -> (new state, result)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from sblmri.data import checks
from sblmri.data.continuity import Continuity
from sblmri.data.errors import SolverError
from sblmri.data.measurements import DenseMeasurements, Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.solvers.dense import step as dense

STATE_VERSION = 3
"""Goes up when the arrays of a state change their meaning. A state saved under another version must be replayed."""


@dataclass(frozen=True, eq=False)
class State:
    """All that a sequence carries from one frame to the next. `State(settings)` is the start.

    `arrays` are plain NumPy arrays, fit for `numpy.savez`. No step changes them, and an array that a step carries
    over is the same object in the new state.
    """

    settings: Settings
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.instance("settings", self.settings, Settings, "Settings(shape, operator)")
        checks.instance("arrays", self.arrays, Mapping, "the arrays of an earlier state, by name")


def step(state: State, measurements: Measurements, *, threads: int | None = None) -> tuple[State, Result]:
    """Reconstruct one frame, on at most `threads` cores (None: all). The result depends on nothing else."""
    checks.instance("state", state, State, "a State: State(settings) at first, and then the one that step returned")
    checks.instance("measurements", measurements, Measurements, "parse_frame(settings, fields).measurements")
    continuity = Continuity(**{name: int(state.arrays[name]) for name in vars(Continuity()) if name in state.arrays})
    counts = {name: np.asarray(n) for name, n in vars(continuity.after(measurements)).items() if n is not None}
    if isinstance(measurements, DenseMeasurements):
        arrays, result = dense.dense_step(state.settings, state.arrays, measurements, threads)
    else:
        # Imported on first use, so that a program which only sends frames never loads the compiler.
        from sblmri.solvers.kspace_step import kspace_step

        arrays, result = kspace_step(state.settings, state.arrays, measurements, threads)
    if not all(np.isfinite(array.ravel().view(array.real.dtype)).all() for array in (result.image, result.std)):
        raise SolverError("the solver produced values that are not finite")
    return replace(state, arrays={**arrays, **counts}), result


def prepare_ahead(state: State, threads: int | None = 1) -> None:
    """Do the part of the next step that needs no measurements. That step is then quicker, and gives the same bits."""
    if state.settings.prior == "tracking" and not state.settings.is_dense:
        from sblmri.solvers.tracking import step as tracking_step

        tracking_step.prepare_ahead(state.settings, state.arrays, threads)


def warm_up() -> None:
    """Compile the hot loops, or load them from the cache, so that no frame waits for that."""
    from sblmri.solvers.tracking.compiled import warm_up as compiled

    compiled.warm_up()
