"""Work in parts, on several cores when the caller may use them. No part's result depends on who does it."""

import os
import threading
from collections.abc import Callable
from functools import cache
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")
Span = tuple[int, int]

PIXELS_PER_CORE = 128 * 96
"""With fewer, waking a thread takes longer than its part of a pass over the image."""


class _Job(Generic[T]):
    """Work for whichever thread claims it first. A frame hands over dozens, and a `Future` costs too much for that."""

    value: T
    error: BaseException | None = None

    def __init__(self, work: Callable[[Span], T], span: Span) -> None:
        self._work, self._span = work, span
        self.claimed, self.unfinished = threading.Lock(), threading.Lock()
        self.unfinished.acquire()

    def attempt(self) -> None:
        if self.claimed.acquire(blocking=False):
            try:
                self.value = self._work(self._span)
            except BaseException as error:
                self.error = error
            del self._work  # An idle partner still holds its last job, and need not hold the arrays.
            self.unfinished.release()


@cache
def _partners() -> SimpleQueue[_Job[Any]]:
    """Their queue. There is one partner for each core but the caller's."""
    jobs: SimpleQueue[_Job[Any]] = SimpleQueue()

    def serve() -> None:
        while True:
            jobs.get().attempt()

    for _ in range(max(1, (os.cpu_count() or 1) - 1)):
        threading.Thread(target=serve, name="sblmri-partner", daemon=True).start()
    return jobs


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_partners.cache_clear)  # A forked child has the queue without its threads.


class Team:
    def __init__(self, threads: int | None, pixels: int) -> None:
        self.size = max(1, min(threads or os.cpu_count() or 1, pixels // PIXELS_PER_CORE))

    def both(self, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
        values: list[Any] = self.each(lambda part: second() if part else first(), 2)
        return values[0], values[1]

    def each(self, work: Callable[[int], T], parts: int) -> list[T]:
        """[work(0), work(1), …]."""
        return [value for values in self.spans(lambda span: [*map(work, range(*span))], parts) for value in values]

    def spans(self, work: Callable[[Span], T], count: int) -> list[T]:
        """Cut 0 to `count` into one (start, stop) for each core. The caller does what no other core has started."""
        parts = min(self.size, count)
        if parts <= 1:
            return [work((0, count))]
        jobs = [_Job(work, (count * part // parts, count * (part + 1) // parts)) for part in range(parts)]
        for job in jobs[:0:-1]:
            _partners().put(job)
        for job in jobs:
            job.attempt()
        for job in jobs:
            job.unfinished.acquire()  # Also after an error, so that nothing goes on writing to the caller's arrays.
        if error := next((job.error for job in jobs if job.error), None):
            raise error
        return [job.value for job in jobs]
