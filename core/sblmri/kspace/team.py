"""Work in two halves, on two cores when the caller may use them. The halves are the same either way."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

MIN_SHARED_PIXELS = 128 * 128
"""Below this, waking a thread takes longer than half of a pass over the image."""

_partners = ThreadPoolExecutor(thread_name_prefix="sblmri-half")


def _forget_partners() -> None:
    """A forked child has the pool without its threads."""
    global _partners
    _partners = ThreadPoolExecutor(thread_name_prefix="sblmri-half")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_partners)


class Team:
    def __init__(self, threads: int | None, pixels: int) -> None:
        self._shared = (threads or os.cpu_count() or 1) > 1 and pixels >= MIN_SHARED_PIXELS

    def both(self, work: Callable[[int], T]) -> tuple[T, T]:
        """work(0) and work(1). If no other core has started the second by the end of the first, this one does it."""
        if not self._shared:
            return work(0), work(1)
        second = _partners.submit(work, 1)
        try:
            first = work(0)
        finally:
            if not second.cancel():
                second.exception()  # Waits, so that nothing writes to the caller's arrays after an error.
        return first, work(1) if second.cancelled() else second.result()


def half_of(count: int, half: int) -> tuple[int, int]:
    return (0, (count + 1) // 2) if half == 0 else ((count + 1) // 2, count)
