"""Workers as threads of the server, which suits solvers that release the GIL."""

import asyncio
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

from sblmri import Result, State, step
from sblmri.data.measurements import Measurements
from sblmri.solvers import step as sequence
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
        self._pool = ThreadPoolExecutor(SOLVES_PER_CORE * cores, "solver")
        self._turns = asyncio.Semaphore(cores)
        self._states: dict[str, State] = {}
        self._busy_until: dict[str, float] = {}
        self._preparing: dict[str, Future[None]] = {}

    async def start(self) -> None:
        """Nothing to wait for: the compiled code is loaded in the background."""

    async def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def warm_up_soon(self) -> None:
        if not WARM_UP.begun:
            self._pool.submit(WARM_UP.load_kspace_solver)

    async def load(self, session_id: str, state: State) -> None:
        self._states[session_id] = state

    async def step(self, session_id: str, measurements: Measurements) -> tuple[Result, float]:
        state, preparing = await self.snapshot(session_id), self._preparing.pop(session_id, None)
        self._busy_until[session_id] = float("inf")
        try:
            async with self._turns:
                now = time.monotonic()
                threads = max(1, self._cores // sum(until > now for until in self._busy_until.values()))
                solve = asyncio.wrap_future(self._pool.submit(self._solve, state, measurements, threads, preparing))
                await asyncio.wait([solve], timeout=TURN_SECONDS)
            self._states[session_id], result, seconds = await solve
        finally:
            self._busy_until[session_id] = time.monotonic() + BUSY_SECONDS
        if threads > 1:  # With a core to spare, the next frame's solve begins while this one's reply is on its way.
            self._preparing[session_id] = self._pool.submit(sequence.prepare_ahead, self._states[session_id])
        return result, seconds

    async def snapshot(self, session_id: str) -> State:
        if session_id not in self._states:
            raise StateLostError("the session's state is not loaded")
        return self._states[session_id]

    async def drop(self, session_id: str) -> None:
        self._states.pop(session_id, None)
        self._busy_until.pop(session_id, None)
        self._preparing.pop(session_id, None)

    def _solve(
        self, state: State, measurements: Measurements, threads: int, preparing: Future[None] | None
    ) -> tuple[State, Result, float]:
        if state.settings.is_dense:
            WARM_UP.load_dense_solver()
        else:
            WARM_UP.load_kspace_solver()
        started = time.perf_counter()
        if preparing and not preparing.cancel():
            wait([preparing])
        state, result = step(state, measurements, threads=threads)
        return state, result, time.perf_counter() - started
