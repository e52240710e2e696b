"""What is asked of a scan, and from that how each of its series is solved."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries
from sblmri.data.settings import Settings
from sblmri.io.solved import Stage
from sblmri.solvers.beat import check_phases
from sblmri.solvers.refine import can_refine
from sblmri.solvers.tracking.model import Model, model_for

MAX_DRAWS = 256

Way = Literal["live", "refined", "cycle", "one beat"]

_reading = threading.Lock()
"""Readers change the process's warning filters while they parse, so only one thread reads at a time."""


@dataclass(frozen=True)
class Plan:
    """`options` are fields of `Settings`, and the rest are as for `sblmri.reconstruct`.

    `refine` applies to the series that can be refined. If it is None, only gated cines are, and whatever `draws` or
    `phases` need.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    refine: bool | None = None
    phases: int | None = None
    draws: int = 0
    seed: int = 0
    model: Model | None = None

    def __post_init__(self) -> None:
        for name, most in (("draws", MAX_DRAWS), ("seed", 2**63 - 1)):
            value = getattr(self, name)
            if not (isinstance(value, Integral) and not isinstance(value, bool) and 0 <= int(value) <= most):
                raise InvalidInputError(f"--{name}", f"a whole number from 0 to {most}", repr(value))
        if self._needs_refinement and not (self.refine is None or self.refine):
            raise InvalidInputError(
                self._needs_refinement, "refine=True, since it comes from refinement", "refine=False"
            )

    @property
    def _needs_refinement(self) -> str | None:
        return "--phases" if self.phases else "--draws" if self.draws else None

    def assignments(self, found: Sequence[MeasuredSeries]) -> list["Assignment"]:
        """This also checks the options against the series."""
        assignments = []
        for index, series in enumerate(found):
            settings = series.settings(self.options)
            model_for(settings, self.model)
            # With one seed, the draws of different slices would err together.
            seed = int(np.random.SeedSequence([self.seed, index]).generate_state(1)[0]) if index else self.seed
            way, seconds = self._way(series, settings), series.geometry.frame_seconds
            count = self.phases if way == "one beat" else series.count
            own = replace(self, seed=seed)
            assignments.append(Assignment(series.label, settings, way, own, series.frames, count, seconds))
        return assignments

    def _way(self, series: MeasuredSeries, settings: Settings) -> Way:
        if not can_refine(settings):
            if self._needs_refinement:
                raise not_refinable(self._needs_refinement, settings)
            return "live"
        cycle = series.cycle
        if cycle and self.phases not in (None, cycle.phases):
            raise InvalidInputError(
                "--phases", f"{cycle.phases}, as this prospectively triggered scan has", str(self.phases)
            )
        if self.phases and not cycle:
            if series.plane_of:
                raise InvalidInputError("--phases", "a real-time scan of slices", "a volume")
            check_phases(self.phases)
            return "one beat"
        if cycle and cycle.closed and (self.refine is None or self.refine):
            # Several repetitions of the beat follow one another as any frames do.
            return "cycle" if series.count == cycle.phases else "refined"
        return "refined" if self.refine or self._needs_refinement else "live"


@dataclass(frozen=True)
class Assignment:
    """One series to solve. `frames` may be called more than once, and `count` is that of its results, if known."""

    label: str
    settings: Settings
    way: Way
    plan: Plan
    frames: Callable[[], Iterable[Frame]]
    count: int | None
    frame_seconds: float | None

    @property
    def stage(self) -> Stage:
        return "refined" if self.way == "cycle" else self.way

    def read(self) -> Iterator[Frame]:
        with _reading:
            frame = next(frames := iter(self.frames()), None)
        if frame is None:
            raise FileError("the input holds no frames")
        while frame is not None:
            yield frame
            with _reading:
                frame = next(frames, None)


def not_refinable(option: str, settings: Settings) -> InvalidInputError:
    received = f"the {settings.operator} operator and the {settings.prior} prior"
    return InvalidInputError(option, "k-space under the tracking prior", received)
