"""Work in two halves, on two cores when the caller may use them. The halves are the same either way."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

MIN_SHARED_PIXELS = 128 * 128
"""Below this, waking a thread takes longer than half of a pass over the image."""


@cache
def _partners() -> ThreadPoolExecutor:
    """One for each pair of cores. More would take turns, each with a cold cache."""
    return ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // 2), "sblmri-half")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_partners.cache_clear)  # A forked child has the pool without its threads.


class Team:
    def __init__(self, threads: int | None, pixels: int) -> None:
        self._shared = (threads or os.cpu_count() or 1) > 1 and pixels >= MIN_SHARED_PIXELS

    def pair(self, first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
        """Do both jobs. If no other core has started the second by the end of the first, this one does it."""
        if not self._shared:
            return first(), second()
        partner = _partners().submit(second)
        try:
            outcome = first()
        finally:
            if not partner.cancel():
                partner.exception()  # Waits, so that nothing writes to the caller's arrays after an error.
        return outcome, second() if partner.cancelled() else partner.result()

    def both(self, work: Callable[[int], T]) -> tuple[T, T]:
        return self.pair(partial(work, 0), partial(work, 1))


def half_of(count: int, half: int) -> tuple[int, int]:
    return (0, (count + 1) // 2) if half == 0 else ((count + 1) // 2, count)
