"""The step at the heart of sblmri: (state, measurements) -> (new state, result)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sblmri.data import checks
from sblmri.data.continuity import Continuity
from sblmri.data.errors import SolverError
from sblmri.data.measurements import DenseMeasurements, Measurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.solvers.dense import step as dense
from sblmri.solvers.tracking.model import Model, model_for

STATE_VERSION = 3
"""Goes up when the arrays of a state change their meaning. A state saved under another version must be replayed."""


@dataclass(frozen=True, eq=False)
class State:
    """All that a sequence carries from one frame to the next. `State(settings)` is the start.

    `arrays` are plain NumPy arrays, fit for `numpy.savez`. No step changes them, and an image-sized array that a step
    carries over is the same object in the new state.
    """

    settings: Settings
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.instance("settings", self.settings, Settings, "Settings(shape, operator)")
        checks.instance("arrays", self.arrays, Mapping, "the arrays of an earlier state, by name")


class _Held(Mapping[str, np.ndarray]):
    """A state's arrays, made only when somebody asks for them. The next step takes the solver's typed state itself."""

    def __init__(self, continuity: Continuity, solver: Any) -> None:
        self.continuity, self.solver = continuity, solver

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> "_Held":
        if isinstance(arrays, _Held):
            return arrays
        return cls(Continuity(**{name: int(arrays[name]) for name in vars(Continuity()) if name in arrays}), arrays)

    @cached_property
    def _arrays(self) -> dict[str, np.ndarray]:
        counts = {name: np.asarray(n) for name, n in vars(self.continuity).items() if n is not None}
        return {**(self.solver if isinstance(self.solver, Mapping) else self.solver.arrays()), **counts}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return repr(self._arrays)

    # Programs have been given a dict here, and may use it as one.

    def __reduce__(self) -> tuple[type, tuple]:
        return dict, (self._arrays,)

    def __or__(self, other: Mapping) -> dict:
        return {**self, **other}

    def __ror__(self, other: Mapping) -> dict:
        return {**other, **self}

    def copy(self) -> dict[str, np.ndarray]:
        return dict(self)


def step(
    state: State, measurements: Measurements, *, threads: int | None = None, model: Model | None = None
) -> tuple[State, Result]:
    """Reconstruct one frame, on at most `threads` cores (None: all). The result depends on nothing else.

    A `model` replaces the default one. A state does not hold it, so give it with every frame.
    """
    checks.instance("state", state, State, "a State: State(settings) at first, and then the one that step returned")
    checks.instance("measurements", measurements, Measurements, "parse_frame(settings, fields).measurements")
    held, model = _Held.of(state.arrays), model_for(state.settings, model)
    continuity = held.continuity.after(measurements)
    solver: Any
    if isinstance(measurements, DenseMeasurements):
        solver, result = dense.dense_step(state.settings, state.arrays, measurements, threads)
    else:
        # Imported on first use, so that a program which only sends frames never loads the compiler.
        from sblmri.solvers.kspace_step import kspace_step

        solver, result = kspace_step(state.settings, held.solver, measurements, threads, model)
    if not all(np.isfinite(array.ravel().view(array.real.dtype)).all() for array in (result.image, result.std)):
        raise SolverError("the solver produced values that are not finite")
    return replace(state, arrays=_Held(continuity, solver)), result


def prepare_ahead(state: State, threads: int | None = 1) -> None:
    """Do the part of the next step that needs no measurements. That step is then quicker, and gives the same bits."""
    if state.settings.prior == "tracking" and not isinstance(solver := _Held.of(state.arrays).solver, Mapping):
        from sblmri.solvers import kspace_step

        kspace_step.prepare_ahead(state.settings, solver, threads, model_for(state.settings, None))


def warm_up() -> None:
    """Compile the hot loops, or load them from the cache, so that no frame waits for that."""
    from sblmri.solvers.compiled import warm_up as compiled

    compiled.warm_up()
