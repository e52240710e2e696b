"""Work in two halves, on two cores when the caller may use them. The halves are the same either way."""

import os
import threading
from collections.abc import Callable
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")

MIN_SHARED_PIXELS = 128 * 128
"""Below this, waking a thread takes longer than half of a pass over the image."""


class _Job(Generic[T]):
    """Work for whichever thread claims it first. A frame hands over a dozen, and a `Future` costs too much for that."""

    value: T
    error: BaseException | None = None

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self.claimed, self.unfinished = threading.Lock(), threading.Lock()
        self.unfinished.acquire()

    def attempt(self) -> None:
        if self.claimed.acquire(blocking=False):
            try:
                self.value = self._work()
            except BaseException as error:
                self.error = error
            self.unfinished.release()


@cache
def _partners() -> SimpleQueue[_Job[Any]]:
    """Their queue. There is one partner for each pair of cores: more would take turns, each with a cold cache."""
    jobs: SimpleQueue[_Job[Any]] = SimpleQueue()

    def serve() -> None:
        while True:
            jobs.get().attempt()

    for _ in range(max(1, (os.cpu_count() or 1) // 2)):
        threading.Thread(target=serve, name="sblmri-half", daemon=True).start()
    return jobs


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_partners.cache_clear)  # A forked child has the queue without its threads.


class Team:
    def __init__(self, threads: int | None, pixels: int) -> None:
        self._shared = (threads or os.cpu_count() or 1) > 1 and pixels >= MIN_SHARED_PIXELS

    def pair(self, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
        """Do both jobs. If no other core has started the second by the end of the first, this one does it."""
        if not self._shared:
            return first(), second()
        _partners().put(job := _Job(second))
        try:
            outcome = first()
        finally:
            if not (unstarted := job.claimed.acquire(blocking=False)):
                job.unfinished.acquire()  # Also after an error, so that nothing goes on writing to the caller's arrays.
        if job.error:
            raise job.error
        return outcome, second() if unstarted else job.value

    def both(self, work: Callable[[int], T]) -> tuple[T, T]:
        return self.pair(partial(work, 0), partial(work, 1))


def half_of(count: int, half: int) -> tuple[int, int]:
    return (0, (count + 1) // 2) if half == 0 else ((count + 1) // 2, count)
