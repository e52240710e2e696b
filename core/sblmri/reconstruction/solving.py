"""Every series of a scan solved, side by side on the cores that there are."""

import importlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from typing import Any, NamedTuple

from sblmri.data.errors import SolverError
from sblmri.data.file_errors import FileError
from sblmri.data.frames import Frame
from sblmri.data.measurements import Measurements
from sblmri.data.result import Result
from sblmri.data.scoring import score
from sblmri.data.series import MeasuredSeries
from sblmri.data.settings import Settings
from sblmri.io.spool import Spool, Spooled
from sblmri.reconstruction.clock import solver_clock
from sblmri.solvers import refine as refinement
from sblmri.solvers.compilation import on_compilation
from sblmri.solvers.step import State, step

_reading = threading.Lock()
"""Readers change the process's warning filters while they parse, so only one thread reads at a time."""


class SolvedFrame(NamedTuple):
    """`nmse` is None without a reference. `seconds` is the time since the frame before, less reading and compiling."""

    result: Result
    nmse: float | None
    seconds: float
    warnings: tuple[str, ...]


def solve_scan(
    found: Sequence[MeasuredSeries],
    options: Mapping[str, Any],
    keep: Callable[[int, SolvedFrame], None],
    *,
    refine: bool,
    on_compile: Callable[[], None] = lambda: None,
    on_progress: Callable[[], None] = lambda: None,
) -> None:
    """Hand each frame to `keep` with its series' index: in order within a series, and from one thread at a time.

    `options` are fields of `Settings`. `refine` applies to the series that can be refined.
    """
    settings = [Settings(series.shape, series.operator, **options) for series in found]
    cores = usable_cores()
    workers = 1 if settings[0].is_dense else min(cores, len(found))
    stopped, keeping = threading.Event(), threading.Lock()

    def pause() -> None:
        if stopped.is_set():
            raise CancelledError
        on_progress()

    def solve(index: int) -> None:
        run = _Run(found[index], settings[index], cores // workers, pause, clock)
        for frame in run.refined() if refine and refinement.can_refine(settings[index]) else run.live():
            with keeping:
                keep(index, frame)

    with ExitStack() as stack:
        clock: Callable[[], float] = time.perf_counter
        if not settings[0].is_dense:
            importlib.import_module("sblmri.solvers.kspace_step")  # Or else its loading counts as the first frame's.
            stack.enter_context(on_compilation(on_compile))
            clock = stack.enter_context(solver_clock())
        if workers == 1:
            for index in range(len(found)):
                solve(index)
            return
        pool = stack.enter_context(ThreadPoolExecutor(workers, "sblmri-series"))
        stack.callback(stopped.set)
        for job in as_completed([pool.submit(solve, index) for index in range(len(found))]):
            job.result()


def total_frames(found: Sequence[MeasuredSeries]) -> int | None:
    counts = [series.count or 0 for series in found]
    return sum(counts) if all(counts) else None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Run:
    def __init__(
        self,
        series: MeasuredSeries,
        settings: Settings,
        threads: int,
        pause: Callable[[], None],
        clock: Callable[[], float],
    ) -> None:
        self._series, self._settings, self._threads, self._pause, self._clock = series, settings, threads, pause, clock
        self._since = clock()

    def live(self) -> Iterator[SolvedFrame]:
        state = State(self._settings)
        for index, frame in enumerate(self._frames()):
            try:
                state, result = step(state, frame.measurements, threads=self._threads)
            except SolverError as error:
                raise SolverError(f"{self._series.label}, frame {index}: {error}".removeprefix(", ")) from error
            yield from self._solved(result, frame.reference, frame.warnings)

    def refined(self) -> Iterator[SolvedFrame]:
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

            results = refinement.refine(self._settings, read, threads=self._threads, pause=self._pause)
            for index, result in enumerate(results):
                place, warnings = notes[index]
                yield from self._solved(result, None if place is None else references[place], warnings)

    def _solved(self, result: Result, reference: Any, warnings: tuple[str, ...]) -> Iterator[SolvedFrame]:
        seconds = self._clock() - self._since
        yield SolvedFrame(result, score(result, reference), seconds, (*warnings, *result.warnings))
        self._since = self._clock()

    def _frames(self) -> Iterator[Frame]:
        frames = None
        while True:
            self._pause()
            start, is_first = self._clock(), frames is None
            with _reading:
                frame = next(frames := frames or iter(self._series.frames()), None)
            self._since += self._clock() - start
            if frame is None and is_first:
                raise FileError("the input holds no frames")
            if frame is None:
                return
            yield frame
