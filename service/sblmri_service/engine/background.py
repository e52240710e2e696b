"""The worker process for long work that can wait: refinement, the other jobs, and rebuilding damaged results.

It shares no interpreter lock with live frames, can be stopped at once, and can crash alone.
"""

import asyncio
import os
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

import psutil

from sblmri.reconstruction.processes import WorkerDiedError
from sblmri_service.config import Config
from sblmri_service.engine.budget import Budget
from sblmri_service.engine.hosted import set_up_process
from sblmri_service.engine.hosts import ProcessHost
from sblmri_service.engine.memory import return_freed_memory

T = TypeVar("T")

LULL_SECONDS = 2
"""After so long without a live frame, the work gets its priority back."""
STARVED_SHARE = 0.5
"""Of one core. With less, other programs are keeping work of idle priority from running."""


class Background:
    """One piece of work at a time, in the order of their coming. While live frames come, it runs at idle priority."""

    idle_seconds = 0.0

    def __init__(self, config: Config, budget: Budget) -> None:
        self._config, self._budget = config, budget
        self._turn = asyncio.Lock()
        self._host: ProcessHost | None = None
        self._yields = False
        self._gave_way = False
        self._was_interrupted = False
        self._last_live = self._last_worked = float("-inf")
        self._last_look: tuple[float, float] | None = None

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        return await self.carry_out(lambda host: host.call(function, *arguments, bulky=True))

    async def carry_out(self, work: Callable[[ProcessHost], Awaitable[T]], need: int = 0, yields: bool = True) -> T:
        """`work` needs so many bytes. It is begun again if it is interrupted here, so it should keep what it has done.

        Work that only waits for a cluster does not yield. Raises `WorkerDiedError` if the process dies otherwise.
        """
        async with self._turn:
            self._yields = yields
            while True:
                try:
                    async with self._process(need) as host:
                        return await work(host)
                except WorkerDiedError:
                    if not self._was_interrupted:
                        raise

    def give_way(self) -> None:
        """A live frame has come."""
        self._last_live, self._last_look = time.monotonic(), None
        if self._host and self._turn.locked() and self._yields and not self._gave_way:
            self._gave_way = True
            _set_priority(self._host.pid, idle=True)

    def give_up_memory(self) -> None:
        self._interrupt()

    async def look_after(self) -> None:
        """Give the priority back after a lull, and end a process that is not needed.

        Only a privileged server may raise a priority. Any other moves the work to a new process, but since that loses
        the window under way, it does so only if the old one is being starved.
        """
        if (host := self._host) is None:
            return
        if not self._turn.locked():
            if self._gave_way or time.monotonic() - self._last_worked >= self._config.idle_seconds:
                await self.close()
        elif self._gave_way and time.monotonic() - self._last_live > LULL_SECONDS:
            if _set_priority(host.pid, idle=False):
                self._gave_way = False
            elif self._is_starved(host.pid):
                self._interrupt()

    async def close(self) -> None:
        host, self._host = self._host, None
        if host is not None:
            await host.close()

    @asynccontextmanager
    async def _process(self, need: int) -> AsyncIterator[ProcessHost]:
        await self._budget.reserve(self, need, is_live=False)
        self._was_interrupted = False
        try:
            if self._gave_way or not (self._host and self._host.is_alive):
                await self.close()
                self._host, self._gave_way, self._last_look = ProcessHost(), False, None
            host = self._host
            await host.call(set_up_process, self._config.log_level)
            yield host
            with suppress(WorkerDiedError):
                await host.call(return_freed_memory)
        except BaseException:
            await self.close()
            raise
        finally:
            self._budget.release(self)
            self._last_worked = time.monotonic()

    def _interrupt(self) -> None:
        if self._host is not None:
            self._was_interrupted = True
            self._host.kill()

    def _is_starved(self, pid: int) -> bool:
        last = self._last_look
        with suppress(psutil.Error):
            self._last_look = now, used = time.monotonic(), sum(psutil.Process(pid).cpu_times()[:2])
            return last is not None and used - last[1] < STARVED_SHARE * (now - last[0])
        return False


def _set_priority(pid: int, *, idle: bool) -> bool:
    """Whether the system allowed it."""
    try:
        if sys.platform == "linux":
            # The policy is each thread's own, and new threads inherit it.
            for thread in psutil.Process(pid).threads():
                with suppress(ProcessLookupError):
                    os.sched_setscheduler(thread.id, os.SCHED_IDLE if idle else os.SCHED_OTHER, os.sched_param(0))
        elif sys.platform == "win32":
            psutil.Process(pid).nice(psutil.IDLE_PRIORITY_CLASS if idle else psutil.NORMAL_PRIORITY_CLASS)
        else:
            psutil.Process(pid).nice(19 if idle else psutil.Process().nice())
    except (OSError, psutil.Error):
        return False
    return True
