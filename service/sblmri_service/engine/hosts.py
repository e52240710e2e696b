"""Where a call can run without holding up the event loop: in a worker process, or on threads of this one."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from sblmri.reconstruction.processes import Channel, Message, Reply, Worker, do_what_follows_the_reply

T = TypeVar("T")


class Host(ABC):
    """It runs one call on each of its threads. A call takes the first that is free, whose cache is the warmest."""

    pid: int | None = None
    is_alive = True

    def __init__(self, threads: int) -> None:
        self._replies: list[asyncio.Future[Reply] | None] = [None] * threads

    async def call(self, function: Callable[..., T], *arguments: Any, bulky: bool = False) -> T:
        """`bulky` says that the reply may be large. A call runs to its end even if its caller is cancelled."""
        while len(busy := [reply for reply in self._replies if reply and not reply.done()]) == len(self._replies):
            await asyncio.wait(busy, return_when=asyncio.FIRST_COMPLETED)
        thread = next(number for number, reply in enumerate(self._replies) if reply not in busy)
        reply = self._replies[thread] = self._begin(thread, function, arguments, bulky)
        try:
            return (await asyncio.shield(reply)).unwrapped()
        finally:
            if reply.done() and self._replies[thread] is reply:
                self._replies[thread] = None

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def _begin(
        self, thread: int, function: Callable[..., Any], arguments: tuple[Any, ...], bulky: bool
    ) -> asyncio.Future[Reply]: ...


class ProcessHost(Host):
    """Its calls raise `WorkerDiedError` once the process has ended."""

    pid: int

    def __init__(self, threads: int = 1) -> None:
        super().__init__(threads)
        self._worker = Worker(threads)
        self._waiting = ThreadPoolExecutor(threads + 1, "host")
        self._closed: asyncio.Future[None] | None = None
        self.pid = self._worker.pid

    @property
    def is_alive(self) -> bool:  # type: ignore[override]
        return self._closed is None and self._worker.is_alive

    def kill(self) -> None:
        self._worker.kill()

    async def close(self) -> None:
        self.kill()
        self._closed = self._closed or asyncio.ensure_future(self._close())
        await asyncio.shield(self._closed)

    async def _close(self) -> None:
        if replies := [reply for reply in self._replies if reply]:
            await asyncio.wait(replies)
        await asyncio.wrap_future(self._waiting.submit(self._worker.close))
        self._waiting.shutdown(wait=False)

    def _begin(
        self, thread: int, function: Callable[..., Any], arguments: tuple[Any, ...], bulky: bool
    ) -> asyncio.Future[Reply]:
        loop, channel = asyncio.get_running_loop(), self._worker.channels[thread]
        reply: asyncio.Future[Reply] = loop.create_future()
        if self._closed is not None:
            reply.set_result(Reply(error=self._worker.death()))
            return reply
        call = Message.of((function, arguments))
        if not bulky and channel.is_quick(call):
            # The event loop does it all, which saves a frame two changes of thread. Windows' loop cannot.
            with suppress(NotImplementedError):
                loop.add_reader(channel.fileno(), self._receive, channel, reply)
                with suppress(OSError):  # The reply will say that the process has gone.
                    channel.send(call)
                return reply
        return asyncio.wrap_future(self._waiting.submit(self._worker.exchange, channel, call))

    def _receive(self, channel: Channel, reply: asyncio.Future[Reply]) -> None:
        reply.get_loop().remove_reader(channel.fileno())
        os.set_blocking(channel.fileno(), True)  # uvloop makes whatever it watches non-blocking.
        reply.set_result(self._worker.exchange(channel, None))


class ThreadHost(Host):
    """For a Dask worker, and for an engine inside another program."""

    def __init__(self, threads: int) -> None:
        super().__init__(threads)
        self._threads = [ThreadPoolExecutor(1, "solver") for _ in range(threads)]

    async def close(self) -> None:
        for thread in self._threads:
            thread.shutdown(wait=False, cancel_futures=True)

    def _begin(
        self, thread: int, function: Callable[..., Any], arguments: tuple[Any, ...], bulky: bool
    ) -> asyncio.Future[Reply]:
        def answer() -> Reply:
            try:
                return Reply(function(*arguments))
            except Exception as error:
                return Reply(error=error)

        reply = self._threads[thread].submit(answer)
        self._threads[thread].submit(do_what_follows_the_reply)
        return asyncio.wrap_future(reply)
