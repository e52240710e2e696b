"""Workers as threads of the server, which suits solvers that release the GIL."""

import asyncio
import time
from concurrent.futures import Future

from sblmri import Result, State, step
from sblmri.data.measurements import Measurements
from sblmri.solvers import step as sequence
from sblmri_service.engine.threads import SolverThreads
from sblmri_service.engine.warm_up import WARM_UP
from sblmri_service.engine.workers import StateLostError

TURN_SECONDS = 0.5
"""A solve that takes longer gives up its place, so that slow sessions do not keep the others waiting."""

SOLVES_PER_CORE = 4
"""The bound on solves under way, slow ones included, and so on their memory."""

BUSY_SECONDS = 0.1
"""A session between two frames of a stream still counts when the cores are shared out."""


class EmbeddedWorkers:
    """One busy session gets all the cores; several share them, and take turns once there are more than cores."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._threads = SolverThreads(SOLVES_PER_CORE * cores)
        self._turns = asyncio.Semaphore(cores)
        self._states: dict[str, State] = {}
        self._busy_until: dict[str, float] = {}

    async def start(self) -> None:
        """Nothing to wait for: the compiled code is loaded in the background."""

    async def close(self) -> None:
        for thread in self._threads.all:
            thread.close()

    def warm_up_soon(self) -> None:
        if not WARM_UP.begun:
            self._threads.all[-1].submit(WARM_UP.load_kspace_solver)

    async def load(self, session_id: str, state: State) -> None:
        self._states[session_id] = state

    async def step(self, session_id: str, measurements: Measurements) -> tuple[Result, float]:
        state = await self.snapshot(session_id)
        self._busy_until[session_id] = float("inf")
        try:
            async with self._turns:
                thread, now = await self._threads.take(session_id), time.monotonic()
                threads = max(1, self._cores // sum(until > now for until in self._busy_until.values()))
                solving = thread.submit(_solve, state, measurements, threads)
                thread.submit(_prepare, solving, threads)
                solve = asyncio.wrap_future(solving)
                await asyncio.wait([solve], timeout=TURN_SECONDS)
            self._states[session_id], result, seconds = await solve
        finally:
            self._busy_until[session_id] = time.monotonic() + BUSY_SECONDS
        return result, seconds

    async def snapshot(self, session_id: str) -> State:
        if session_id not in self._states:
            raise StateLostError("the session's state is not loaded")
        return self._states[session_id]

    async def drop(self, session_id: str) -> None:
        self._states.pop(session_id, None)
        self._busy_until.pop(session_id, None)
        self._threads.disown(session_id)


def _solve(state: State, measurements: Measurements, threads: int) -> tuple[State, Result, float]:
    if state.settings.is_dense:
        WARM_UP.load_dense_solver()
    else:
        WARM_UP.load_kspace_solver()
    started = time.perf_counter()
    state, result = step(state, measurements, threads=threads)
    return state, result, time.perf_counter() - started


def _prepare(solved: Future[tuple[State, Result, float]], threads: int) -> None:
    """With a core to spare, the next frame's solve begins while that core sends this one's reply."""
    if threads > 1 and not solved.cancelled() and not solved.exception():
        sequence.prepare_ahead(solved.result()[0], threads - 1)
