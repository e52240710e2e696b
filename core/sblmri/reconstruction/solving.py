"""Every series of a scan solved, side by side on the cores that there are."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress

from sblmri.data.series import MeasuredSeries
from sblmri.reconstruction.clock import solver_clock
from sblmri.reconstruction.collecting import SolvedFrame
from sblmri.reconstruction.handover import becomes_ready, can_travel, load_solver, solved_by
from sblmri.reconstruction.plan import Assignment
from sblmri.reconstruction.processes import Worker
from sblmri.reconstruction.run import Run
from sblmri.solvers.compilation import on_compilation
from sblmri.solvers.cores import usable_cores

MAX_WORKERS = 7
"""Each takes about 0.3 GB, and up to 0.2 GB more for its assignment."""
MAX_PIXELS_AT_ONCE = 2**20
"""The solver takes about a kilobyte for each."""
ALONE_SECONDS = 0.5
"""A scan that is solved sooner would not repay a worker's start."""
SMALL_FRAME_PIXELS = 2**15
"""Larger frames are solved mostly in loops that release the interpreter's lock, so threads serve them."""


def solve_scan(
    assignments: Sequence[Assignment],
    keep: Callable[[int, SolvedFrame], None],
    *,
    on_compile: Callable[[], None] = lambda: None,
    on_progress: Callable[[], None] = lambda: None,
) -> None:
    """Hand each frame to `keep` with its series' index: in order within a series, and from one thread at a time."""
    if assignments[0].settings.is_dense:
        _Lanes(assignments, 1, keep, on_progress, time.perf_counter).run()
        return
    load_solver()  # Or else its loading counts as the first frame's.
    with on_compilation(on_compile), solver_clock() as clock:
        most = min(1 + MAX_WORKERS, max(1, MAX_PIXELS_AT_ONCE // assignments[0].settings.pixels))
        _Lanes(assignments, min(usable_cores(), len(assignments), most), keep, on_progress, clock).run()


def total_frames(series: Sequence[Assignment] | Sequence[MeasuredSeries]) -> int | None:
    counts = [one.count or 0 for one in series]
    return sum(counts) if all(counts) else None


class _Lanes:
    """Threads that take the assignments in turn. For small frames, each but the first hands them to a process."""

    def __init__(
        self,
        assignments: Sequence[Assignment],
        count: int,
        keep: Callable[[int, SolvedFrame], None],
        on_progress: Callable[[], None],
        clock: Callable[[], float],
    ) -> None:
        self._waiting, self._count = deque(enumerate(assignments)), count
        self._keep, self._on_progress, self._clock = keep, on_progress, clock
        self._threads, first = usable_cores() // count, assignments[0]
        self._hands_over = count > 1 and first.settings.pixels <= SMALL_FRAME_PIXELS and can_travel(first.plan.model)
        self._starting, self._busy = set[Worker](), set[Worker]()
        self._wanted, self._stopped, self._lock = threading.Event(), threading.Event(), threading.Lock()

    def run(self) -> None:
        if self._count == 1:
            self._solve()
            return
        with ThreadPoolExecutor(self._count, "sblmri-series") as pool:
            try:
                others = [self._assist if self._hands_over else self._solve] * (self._count - 1)
                lanes = set(map(pool.submit, (self._lead, *others)))
                while lanes:
                    ended, lanes = wait(lanes, 0.5, FIRST_COMPLETED)  # On Windows, Ctrl-C ends no endless wait.
                    for lane in ended:
                        lane.result()
            finally:
                self._stopped.set()
                self._dismiss(self._starting, self._busy)

    def _lead(self) -> None:
        """Its clock stands still while it compiles, so the workers start when there is a cache for them to load."""
        self._solve(call_at=self._clock() + ALONE_SECONDS)
        self._dismiss(self._starting)

    def _assist(self) -> None:
        self._wanted.wait()
        with ExitStack() as stack:
            with self._lock:
                if worker := Worker.start() if self._waiting and not self._stopped.is_set() else None:
                    stack.callback(worker.close)
                    self._starting.add(worker)
            if worker and becomes_ready(worker):
                with self._lock:
                    self._starting.remove(worker)
                    self._busy.add(worker)
                self._solve(worker)

    def _solve(self, worker: Worker | None = None, call_at: float = math.inf) -> None:
        def pause() -> None:
            if self._stopped.is_set():
                raise CancelledError
            if self._clock() >= call_at:
                self._wanted.set()
            self._on_progress()

        for index, assignment in self._taken():
            solved = solved_by(worker, assignment) if worker else None
            for frame in solved or Run(assignment, self._threads, pause, self._clock):
                with self._lock:
                    self._keep(index, frame)

    def _taken(self) -> Iterator[tuple[int, Assignment]]:
        with suppress(IndexError):
            while not self._stopped.is_set():
                yield self._waiting.popleft()

    def _dismiss(self, *groups: set[Worker]) -> None:
        with self._lock:
            self._wanted.set()
            for worker in set[Worker]().union(*groups):
                worker.kill()
