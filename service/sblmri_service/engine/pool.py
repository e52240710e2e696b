"""The pool of workers that solve live frames. Each keeps the states of some sessions between their frames."""

import asyncio
import logging
import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import psutil

from sblmri import Result, State
from sblmri.reconstruction.processes import WorkerDiedError
from sblmri_service.engine import hosted
from sblmri_service.engine.hosts import Host, ProcessHost, ThreadHost
from sblmri_service.engine.replay import Step
from sblmri_service.engine.warm_up import COMPILATION
from sblmri_service.engine.workers import StateLostError

logger = logging.getLogger(__name__)
T = TypeVar("T")

TURN_SECONDS = 0.2
"""A solve that takes longer gives up its turn, so that slow sessions do not keep the others waiting."""
SOLVES_PER_CORE = 4
"""The bound on solves under way, slow ones included."""
SPARE_THREADS = 2
"""Of a worker, for the calls that solve nothing."""
BUSY_SECONDS = 0.1
"""A session between two frames of a stream still counts when the cores are shared out."""
ROUND_SECONDS = 0.5
CROWDED_ROUNDS = 2
"""For so long sessions must get in each other's way before another worker starts, which costs seconds."""
STOPPED_ROUNDS = 4
UNUSED_ROUNDS = 120


@dataclass(eq=False)
class _Worker:
    """`turns` counts its solves that have not run over, and `solves` all. The rest is counted in rounds."""

    host: Host
    warmed: asyncio.Task[None] | None = None
    is_ready: bool = False
    turns: int = 0
    solves: int = 0
    waiting: deque[asyncio.Future[None]] = field(default_factory=deque)
    had_overlap: bool = False
    crowded: int = 0
    stopped: int = 0
    unused: int = 0


@dataclass(eq=False)
class _Placed:
    worker: _Worker
    is_dense: bool
    key: str = field(default_factory=secrets.token_hex)
    busy_until: float = 0
    is_saving: bool = False
    last_change: asyncio.Task[Any] | None = None
    moves_to: _Worker | None = None


class Pool:
    """One busy session gets all the cores; several share them, and take turns once there are more than cores.

    A session goes to the worker with the least to do. Where sessions crowd one, further workers start, up to
    `processes`, and sessions move over. `kept` of them start with the warm-up, and stay. A worker that dies is
    replaced. With no `processes`, sessions are solved on threads of this process.
    """

    def __init__(self, cores: int, processes: int = 0, kept: int = 1, log_level: str = "warning") -> None:
        self._cores, self._processes, self._log_level = cores, processes, log_level
        self._kept = max(1, min(kept, processes))
        self._most_solves = SOLVES_PER_CORE * math.ceil(cores / max(1, processes))
        self._workers: list[_Worker] = []
        self._placed: dict[str, _Placed] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._solves_kspace = False
        self._first_warming: asyncio.Task[None] | None = None

    @property
    def pids(self) -> list[int]:
        return [worker.host.pid for worker in self._workers if worker.host.pid]

    async def start(self) -> None:
        if self._processes:
            self._spawn(self._supervise())

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, *(worker.host.close() for worker in self._workers), return_exceptions=True)

    def warm_up_soon(self) -> None:
        self._solves_kspace = True
        with suppress(StateLostError):
            while len(self._workers) < self._kept:
                self._add()
        for worker in self._workers:
            self._warming(worker)

    async def load(self, session_id: str, state: State) -> None:
        await self.drop(session_id)
        placed = self._placed[session_id] = _Placed(self._least_busy(), state.settings.is_dense)
        await self._change(placed, hosted.load, state)

    async def step(self, session_id: str, step: Step) -> tuple[Result, float]:
        if (placed := self._find(session_id)).moves_to:
            placed = await self._move(session_id, placed.moves_to)
        worker = placed.worker
        if not (placed.is_dense or (warming := self._warming(worker)).done()):
            await asyncio.wait([warming])
        if not worker.host.is_alive:
            raise StateLostError("the session's worker has gone")
        placed.busy_until = math.inf
        try:
            return await self._in_turn(worker, placed.key, step)
        except WorkerDiedError as death:
            raise StateLostError(str(death), death.crashed) from None
        finally:
            placed.busy_until = time.monotonic() + BUSY_SECONDS

    async def snapshot(self, session_id: str) -> State:
        return await self._call(self._find(session_id), hosted.snapshot, bulky=True)

    async def save(self, session_id: str, folder: Path, position: int) -> bool:
        placed = self._find(session_id)
        placed.is_saving = True
        return await self._change(placed, hosted.save, folder, position)

    async def saved(self, session_id: str) -> None:
        if (placed := self._placed.get(session_id)) and placed.is_saving:
            with suppress(StateLostError):
                await self._change(placed, hosted.saved)
            placed.is_saving = False

    async def drop(self, session_id: str) -> None:
        await self.saved(session_id)
        if placed := self._placed.pop(session_id, None):
            self._change(placed, hosted.drop).cancel()  # Nobody need wait for it.

    def _find(self, session_id: str) -> _Placed:
        if session_id not in self._placed:
            raise StateLostError("the session's state is not loaded")
        return self._placed[session_id]

    async def _call(self, placed: _Placed, function: Callable[..., T], *arguments: Any, bulky: bool = False) -> T:
        try:
            return await placed.worker.host.call(function, placed.key, *arguments, bulky=bulky)
        except WorkerDiedError as death:
            raise StateLostError(str(death)) from None

    def _change(self, placed: _Placed, function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        """A call that is made even if its caller is cancelled, and after the last such call for this state."""

        async def in_order(last: asyncio.Task[Any] | None) -> T:
            if last and not last.done():
                await asyncio.wait([last])
            return await self._call(placed, function, *arguments)

        placed.last_change = self._spawn(in_order(placed.last_change))
        return asyncio.shield(placed.last_change)

    async def _move(self, session_id: str, worker: _Worker) -> _Placed:
        state = await self.snapshot(session_id)
        await self.drop(session_id)
        placed = self._placed[session_id] = _Placed(worker, state.settings.is_dense)
        await self._change(placed, hosted.load, state)
        logger.debug("session moved", extra={"session": session_id, "worker": worker.host.pid})
        return placed

    # Sharing the cores.

    async def _in_turn(self, worker: _Worker, key: str, step: Step) -> tuple[Result, float]:
        loop, is_over = asyncio.get_running_loop(), False
        worker.had_overlap |= bool(worker.solves)
        worker.waiting.append(turn := loop.create_future())
        self._give_turns(worker)

        def end_turn() -> None:
            nonlocal is_over
            worker.turns -= not is_over
            is_over = True
            self._give_turns(worker)

        timer = None
        try:
            await turn
            timer = loop.call_later(TURN_SECONDS, end_turn)
            return await worker.host.call(hosted.step, key, step, self._threads())
        finally:
            if timer:
                timer.cancel()
            if not turn.cancelled():
                worker.solves -= 1
                end_turn()

    def _give_turns(self, worker: _Worker) -> None:
        """A worker's solves share one interpreter lock, so it runs several only where no other worker has work."""
        at_work = sum(bool(each.solves or each is worker) for each in self._workers)
        while worker.waiting and worker.turns < max(1, self._cores // max(1, at_work)):
            if worker.solves >= self._most_solves:
                return
            if not (turn := worker.waiting.popleft()).cancelled():
                turn.set_result(None)
                worker.turns += 1
                worker.solves += 1

    def _threads(self) -> int:
        now = time.monotonic()
        return max(1, self._cores // max(1, sum(placed.busy_until > now for placed in self._placed.values())))

    # Starting, watching and ending workers.

    def _least_busy(self) -> _Worker:
        def load(worker: _Worker) -> tuple[bool, int, int]:
            return not worker.is_ready, len(self._active(worker)), len(self._sessions(worker))

        living = [worker for worker in self._workers if worker.host.is_alive]
        return min(living, key=load) if living else self._add()

    def _sessions(self, worker: _Worker) -> list[_Placed]:
        return [placed for placed in self._placed.values() if (placed.moves_to or placed.worker) is worker]

    def _active(self, worker: _Worker) -> list[_Placed]:
        return [placed for placed in self._sessions(worker) if placed.busy_until > time.monotonic() - ROUND_SECONDS]

    def _add(self) -> _Worker:
        try:
            host = (ProcessHost if self._processes else ThreadHost)(self._most_solves + SPARE_THREADS)
        except OSError as error:
            raise StateLostError(f"no worker process can be started: {error}") from error
        self._workers.append(worker := _Worker(host))
        self._spawn(self._make_ready(worker))
        return worker

    async def _make_ready(self, worker: _Worker) -> None:
        if self._processes:
            await worker.host.call(hosted.set_up_process, self._log_level)
        if self._solves_kspace:
            await asyncio.wait([self._warming(worker)])
        worker.is_ready = True

    def _warming(self, worker: _Worker) -> asyncio.Task[None]:
        """The first may have to compile the solver. The others wait for it, and then load its cache."""

        async def after(first: asyncio.Task[None] | None) -> None:
            if first is not None:
                await asyncio.wait([first])
            await COMPILATION.warm_up(worker.host)

        if worker.warmed is None:
            worker.warmed = self._spawn(after(self._first_warming))
            self._first_warming = self._first_warming or worker.warmed
        return worker.warmed

    async def _supervise(self) -> None:
        while True:
            await asyncio.sleep(ROUND_SECONDS)
            for worker in list(self._workers):
                await self._look_after(worker)
            if all(worker.is_ready and (not worker.warmed or worker.warmed.done()) for worker in self._workers):
                with suppress(StateLostError):
                    self._spread()

    async def _look_after(self, worker: _Worker) -> None:
        worker.crowded, worker.had_overlap = (worker.crowded + 1) * worker.had_overlap, worker.solves > 1
        worker.unused = (worker.unused + 1) * (not self._sessions(worker))
        with suppress(psutil.Error):
            worker.stopped = (worker.stopped + 1) * (psutil.Process(worker.host.pid).status() == psutil.STATUS_STOPPED)
        is_lost = not worker.host.is_alive or worker.stopped >= STOPPED_ROUNDS
        if is_lost:
            logger.warning("a worker process has died or stopped", extra={"worker": worker.host.pid})
        if is_lost or (worker.unused >= UNUSED_ROUNDS and len(self._workers) > self._kept):
            await worker.host.close()
            self._workers.remove(worker)

    def _spread(self) -> None:
        wanted = 0
        for worker in self._workers:
            while worker.crowded >= CROWDED_ROUNDS and len(active := self._active(worker)) > 1:
                if len(self._active(other := self._least_busy())) + 1 >= len(active):
                    wanted += len(active) - 1
                    break
                active[-1].moves_to = other
        lacking = (self._kept - len(self._workers)) * (self._solves_kspace and bool(self._workers))
        for _ in range(min(max(wanted, lacking), self._processes - len(self._workers))):
            self._add()

    def _spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        def forget(task: asyncio.Task[T]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and not isinstance(
                task.exception(), WorkerDiedError | StateLostError | MemoryError | None
            ):
                logger.error("a worker's upkeep failed", exc_info=task.exception())

        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(forget)
        return task
