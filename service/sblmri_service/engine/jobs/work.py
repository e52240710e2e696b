"""One job, from a session's stored frames to its stored results. It goes on where an earlier try ended."""

import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np

from sblmri import Result, SolverError
from sblmri.data.measurements import Measurements
from sblmri.data.stamp import Stamp
from sblmri.solvers import step as sequence
from sblmri.solvers.beat import solve_beat, solve_cycle
from sblmri.solvers.refine import Window, refine_window, survey, windows
from sblmri_service.engine.jobs.orders import Order
from sblmri_service.engine.outcome import failure, pictures_of, summary_of
from sblmri_service.engine.replay import sound_frames, stamps_of
from sblmri_service.engine.warm_up import WARM_UP
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.session import SessionStore

Task = Callable[..., list[Result]]
"""A window with all that it needs. It takes the keywords `threads` and `pause`."""

Executor = Callable[[Iterable[Task]], Iterator[tuple[list[Result], float]]]
"""Gives each task's results and seconds, in order, and draws only as many tasks as it is working on."""


class Progress(NamedTuple):
    """So many results are on the disk."""

    finished: int
    report: dict[str, Any]
    damage: list[DamagedError]


_under_way: Iterator[Progress] = iter(())


def begin(order: Order) -> None:
    global _under_way
    _under_way = _carry_out(order)


def go_on() -> Progress | None:
    """None when the job is done."""
    return next(_under_way, None)


def timed(task: Task, threads: int, pause: Callable[[], None] | None = None) -> tuple[list[Result], float]:
    WARM_UP.load_kspace_solver()
    started = time.perf_counter()
    return task(threads=threads, pause=pause), time.perf_counter() - started


def _carry_out(order: Order) -> Iterator[Progress]:
    work = Work(SessionStore(order.folder, order.settings), order)
    work.series.hold()
    try:
        for finished in work.one_beat() if order.kind == "beat" else work.every_frame(_executor(order)):
            yield Progress(finished, work.report, list(work.store.damage))
    finally:
        work.series.release()


def _executor(order: Order) -> Executor:
    if order.scheduler is None:
        return lambda tasks: (timed(task, order.threads) for task in tasks)
    from sblmri_service.engine.jobs.cluster import on_cluster

    return partial(on_cluster, order.scheduler)


class Work:
    """Its generators yield how many results are on the disk, as that grows.

    A frame that failed or is damaged is left out, and fails here too.
    """

    def __init__(self, store: SessionStore, order: Order) -> None:
        self.store, self.series = store, store.jobs[order.kind]
        self.report: dict[str, Any] = {}
        self._order, self._settings = order, order.settings
        self._draws: dict[str, Any] = {"draws": order.draws, "seed": order.seed} if order.draws else {}
        self._solved = [index for index, _ in sound_frames(store, order.frames)]
        self._finished = 0

    def every_frame(self, execute: Executor) -> Iterator[int]:
        order, solved = self._order, self._solved
        which = zlib.crc32(np.array(solved, np.int64).tobytes())
        job = np.array([order.frames, sequence.STATE_VERSION, order.draws, order.seed, order.is_cycle, which])
        surveyed, self._finished = self.series.read_progress()
        if not np.array_equal(surveyed.pop("job", []), job):
            self._finished = 0
            yield 0
            surveyed = survey(self._settings, self._read()) if solved and order.has_windows else {}
            self.series.begin(surveyed | {"job": job})
        stamps = stamps_of(self.store, order.frames)
        whole = range(len(solved))
        parts = windows(len(solved)) if order.has_windows or not solved else [Window(whole, whole)]
        left = [window for window in parts if solved[window.kept[-1]] >= self._finished]
        for window, (results, seconds) in zip(left, execute(self._tasks(surveyed, left)), strict=True):
            for i, result in zip(window.kept, results, strict=True):
                if (index := solved[i]) >= self._finished:
                    self._fail_up_to(index)
                    frame = self.store.read_frame(index)
                    described = summary_of(index, result, seconds / len(results), frame, stamps[index])
                    self.series.write_result(described, pictures_of(result), durable=i == window.kept[-1])
                    self._finished = index + 1
            yield self._finished
        self._fail_up_to(order.frames)
        yield order.frames

    def one_beat(self) -> Iterator[int]:
        yield 0
        order, started = self._order, time.perf_counter()
        WARM_UP.load_kspace_solver()
        options = {"frame_seconds": order.frame_seconds, "threads": order.threads, **self._draws}
        beat = solve_beat(self._settings, self._read, order.phases, **options)
        seconds = (time.perf_counter() - started) / order.phases
        place = self.store.read_stamps(0, 1)[0]
        self.series.begin({})
        for phase, (result, trigger) in enumerate(zip(beat.results, beat.trigger_seconds, strict=True)):
            described = summary_of(phase, result, seconds, None, Stamp(trigger_seconds=trigger).following(place))
            self.series.write_result(described, pictures_of(result), durable=phase == order.phases - 1)
        self.report = dict(beat.report)
        yield order.phases

    def _read(self) -> Iterator[Measurements]:
        found = sound_frames(self.store, self._order.frames)
        for expected, (index, measurements) in zip_longest(self._solved, found, fillvalue=(None, None)):
            if index != expected or measurements is None:
                raise SolverError("a frame was damaged on the server's disk during the job; ask again")
            yield measurements

    def _tasks(self, surveyed: dict[str, np.ndarray], left: list[Window]) -> Iterator[Task]:
        if left and not self._order.has_windows:
            yield partial(solve_cycle, self._settings, self._read, **self._draws)
            return
        frames, held = enumerate(self._read()), dict[int, Measurements]()
        for window in left:
            lacking = window.frames.stop - 1 - max(held, default=-1)
            held = {i: frame for i, frame in held.items() if i in window.frames}
            held |= {i: frame for i, frame in islice(frames, lacking) if i in window.frames}
            yield partial(refine_window, self._settings, surveyed, list(held.values()), window, **self._draws)

    def _fail_up_to(self, stop: int) -> None:
        for index in range(self._finished, stop):
            try:
                self.store.read_frame(index)
                live = self.store.read_result(index)
                cause = SolverError("what it needs of an earlier frame is damaged on the server's disk")
                result = live if live.status == "failed" else failure(index, cause)
            except DamagedError as error:
                result = failure(index, error)
            self.series.write_result(result, {}, durable=True)
