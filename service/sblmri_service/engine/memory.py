"""What the server asks of the C library's allocator, where that is glibc's."""

import ctypes
import mmap
import sys
import time
from pathlib import Path

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

TRIM_SECONDS = 60
SETTLING_SECONDS = 5
TOLERATED_GROWTH = 1.05


def reuse_large_blocks() -> None:
    """Keep freed frame-sized blocks. By default they go back to the kernel, and are paged in again for each frame."""
    if _LIBC is not None and hasattr(_LIBC, "mallopt"):
        _LIBC.mallopt(_M_MMAP_THRESHOLD, 16 * 2**20)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, 32 * 2**20)


def return_freed_memory() -> None:
    if _LIBC is not None and hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)


class Trimmer:
    """What one thread frees is of no use to the others, so a busy server must give it back now and then.

    The frame after a trim pays to fault its buffers in again. So there is none unless the process has grown.
    """

    def __init__(self) -> None:
        self._trimmed = time.monotonic()
        self._settled_bytes: int | None = None

    def is_due(self) -> bool:
        since = time.monotonic() - self._trimmed
        if _LIBC is None or since < SETTLING_SECONDS:
            return False
        resident = int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
        self._settled_bytes = self._settled_bytes or resident
        return since > TRIM_SECONDS and resident > TOLERATED_GROWTH * self._settled_bytes

    def trim(self) -> None:
        return_freed_memory()
        self._trimmed, self._settled_bytes = time.monotonic(), None
