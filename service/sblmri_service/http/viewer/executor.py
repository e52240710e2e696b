"""Where the page's blocking work runs: off the event loop."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sblmri_service.errors import BusyError

T = TypeVar("T")

MOST_WAITING = 256


class Executor:
    """One thread for short tasks, however many viewers there are. They skip frames when it cannot keep up."""

    def __init__(self, name: str) -> None:
        self._thread = ThreadPoolExecutor(1, f"viewer-{name}")
        self._waiting = 0

    async def run(self, work: Callable[[], T]) -> T:
        if self._waiting >= MOST_WAITING:
            raise BusyError(f"{MOST_WAITING} requests from viewers are waiting already; retry shortly")
        return await self._run(work)

    async def stream(self, chunks: Iterator[bytes]) -> AsyncIterator[bytes]:
        """One chunk a turn, so that a long download, or a stalled one, holds up nobody."""
        while (chunk := await self._run(lambda: next(chunks, None))) is not None:
            yield chunk

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    async def _run(self, work: Callable[[], T]) -> T:
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._thread.submit(work))
        finally:
            self._waiting -= 1
