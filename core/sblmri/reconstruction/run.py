"""One series solved, live or refined."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sblmri.data.errors import SolverError
from sblmri.data.file_errors import FileError
from sblmri.data.frames import Frame
from sblmri.data.measurements import Measurements
from sblmri.data.result import Result
from sblmri.data.scoring import score
from sblmri.data.settings import Settings
from sblmri.io.spool import Spool, Spooled
from sblmri.solvers import refine as refinement
from sblmri.solvers.step import State, step

_reading = threading.Lock()
"""Readers change the process's warning filters while they parse, so only one thread reads at a time."""


class SolvedFrame(NamedTuple):
    """`nmse` is None without a reference. `seconds` is the time since the frame before, less reading and compiling."""

    result: Result
    nmse: float | None
    seconds: float
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Assignment:
    """`frames` may be called more than once."""

    label: str
    settings: Settings
    refine: bool
    frames: Callable[[], Iterable[Frame]]

    def read(self) -> Iterator[Frame]:
        with _reading:
            frame = next(frames := iter(self.frames()), None)
        if frame is None:
            raise FileError("the input holds no frames")
        while frame is not None:
            yield frame
            with _reading:
                frame = next(frames, None)


class Run:
    """An assignment's frames in order. `pause` is called between any two solves, and may raise to stop."""

    def __init__(
        self, assignment: Assignment, threads: int, pause: Callable[[], None], clock: Callable[[], float]
    ) -> None:
        self._assignment, self._threads, self._pause, self._clock = assignment, threads, pause, clock
        self._since = clock()

    def __iter__(self) -> Iterator[SolvedFrame]:
        return self._refined() if self._assignment.refine else self._live()

    def _live(self) -> Iterator[SolvedFrame]:
        state = State(self._assignment.settings)
        for index, frame in enumerate(self._frames()):
            try:
                state, result = step(state, frame.measurements, threads=self._threads)
            except SolverError as error:
                raise SolverError(f"{self._assignment.label}, frame {index}: {error}".removeprefix(", ")) from error
            yield from self._solved(result, frame.reference, frame.warnings)

    def _refined(self) -> Iterator[SolvedFrame]:
        """The references wait on disk, since the frames are read long before their results come."""
        with Spool() as spool:
            references, notes = Spooled(spool), list[tuple[int | None, tuple[str, ...]]]()

            def read() -> Iterator[Measurements]:
                for index, frame in enumerate(self._frames()):
                    if index == len(notes):
                        notes.append((None if frame.reference is None else len(references), frame.warnings))
                        if frame.reference is not None:
                            references.append(frame.reference)
                    yield frame.measurements

            results = refinement.refine(self._assignment.settings, read, threads=self._threads, pause=self._pause)
            for index, result in enumerate(results):
                place, warnings = notes[index]
                yield from self._solved(result, None if place is None else references[place], warnings)

    def _solved(self, result: Result, reference: np.ndarray | None, notes: tuple[str, ...]) -> Iterator[SolvedFrame]:
        seconds = self._clock() - self._since
        yield SolvedFrame(result, score(result, reference), seconds, (*notes, *result.warnings))
        self._since = self._clock()

    def _frames(self) -> Iterator[Frame]:
        frames = self._assignment.read()
        while True:
            self._pause()
            start = self._clock()
            if (frame := next(frames, None)) is None:
                return
            self._since += self._clock() - start
            yield frame
