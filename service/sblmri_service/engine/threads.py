"""The threads that solve. A session keeps to one while it can, and so to one cache, which saves it a millisecond."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


class SolverThread:
    """It starts with its first task, and does its tasks in order."""

    def __init__(self) -> None:
        self.owner: str | None = None
        self.last: Future[Any] | None = None
        self._executor = ThreadPoolExecutor(1, "solver")

    def submit(self, work: Callable[..., T], *arguments: Any) -> Future[T]:
        self.last = future = self._executor.submit(work, *arguments)
        return future

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)


class SolverThreads:
    def __init__(self, count: int) -> None:
        self.all = [SolverThread() for _ in range(count)]

    async def take(self, owner: str) -> SolverThread:
        """The thread that last worked for `owner`, even if it still does; or else one that is free."""
        while True:
            own = (thread for thread in self.all if thread.owner == owner)
            free = (thread for thread in self.all if thread.last is None or thread.last.done())
            if thread := next(own, None) or next(free, None):
                thread.owner = owner
                return thread
            ends = [asyncio.wrap_future(thread.last) for thread in self.all if thread.last]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)

    def disown(self, owner: str) -> None:
        for thread in self.all:
            if thread.owner == owner:
                thread.owner = None
