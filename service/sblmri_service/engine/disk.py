"""How much room the store's disk has, and how long that will last."""

from collections import deque
from typing import NamedTuple

from pydantic import BaseModel, ByteSize, Field

RATE_SECONDS = 60
"""What was written in so long gives the rate, so that one file that is read in quickly raises no alarm."""

LITTLE_BYTES, LITTLE_SHARE = 2**30, 0.05
"""With less room than both of these, a disk is nearly full however slowly it fills."""


class DiskStatus(BaseModel):
    """The disk of the data directory."""

    free_bytes: int = 0
    total_bytes: int = 0
    store_bytes: int = Field(0, description="What the sessions take.")
    seconds_left: float | None = Field(None, description="At the last minute's rate; null if it is not filling.")

    def warning(self, within_seconds: float) -> str | None:
        free = readable(self.free_bytes)
        if self.seconds_left is not None and self.seconds_left < within_seconds:
            return f"The server's disk will be full in {_duration(self.seconds_left)} at this rate ({free} free)."
        if self.free_bytes < min(LITTLE_BYTES, LITTLE_SHARE * self.total_bytes):
            return f"The server's disk is nearly full ({free} free)."
        return None


class _Sample(NamedTuple):
    time: float
    free_bytes: int
    store_bytes: int


class Forecast:
    """The rate is that of the free room, since other programs may share the disk. It counts only while the store
    grows, and is not about to be stopped by its own `cap`."""

    def __init__(self, cap: int | None = None) -> None:
        self._cap = cap
        self._samples: deque[_Sample] = deque()

    def after(self, now: float, free_bytes: int, total_bytes: int, store_bytes: int) -> DiskStatus:
        if self._samples and store_bytes < self._samples[-1].store_bytes:
            # Something was deleted. That gives room once, and says nothing of the rate.
            freed = self._samples[-1].store_bytes - store_bytes
            self._samples = deque(_Sample(t, free + freed, size - freed) for t, free, size in self._samples)
        self._samples.append(_Sample(now, free_bytes, store_bytes))
        while len(self._samples) > 2 and self._samples[1].time <= now - RATE_SECONDS:
            self._samples.popleft()
        first = self._samples[0]
        rate = (first.free_bytes - free_bytes) / max(now - first.time, RATE_SECONDS)
        is_capped = self._cap is not None and first.store_bytes <= self._cap < store_bytes + free_bytes
        left = free_bytes / rate if rate > 0 and store_bytes > first.store_bytes and not is_capped else None
        return DiskStatus(free_bytes=free_bytes, total_bytes=total_bytes, store_bytes=store_bytes, seconds_left=left)


def readable(size: int) -> str:
    return ByteSize(size).human_readable(decimal=True, separator=" ")


def _duration(seconds: float) -> str:
    if seconds < 90:
        return "about a minute" if seconds > 45 else "under a minute"
    return f"about {seconds / 60:.0f} minutes" if seconds < 7200 else f"about {seconds / 3600:.0f} hours"
