"""The file beside a session's database to which the large arrays of its frames are appended.

In the database each byte would be written twice and read once on its way, which was most of what the service cost.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

from sblmri_service.store.database import sync

SMALLEST_BYTES = 2**18
"""For less, a second fsync would cost more than it saves."""

CACHED_BYTES = 2**26
"""Older frames are seldom read again. Giving up their pages lets the next reuse them, which is up to twice as fast."""


class BulkFile:
    """Bytes must be synced before a row points to them. A crash in between leaves some that nothing points to."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def append(self, pieces: list[bytes | memoryview]) -> int:
        """The offset of the first piece. They are on the disk when this returns, and gone if it raises."""
        with self._path.open("ab") as file:
            offset = file.seek(0, os.SEEK_END)
            try:
                file.writelines(pieces)
                file.flush()
                _sync_through_the_drive(file.fileno())
                if not offset:
                    sync(self._path.parent)
            except OSError:
                with suppress(OSError):
                    file.close()
                os.truncate(self._path, offset)
                raise
            if hasattr(os, "posix_fadvise") and (stop := file.tell() - CACHED_BYTES) > 0:
                start = max(offset - 2 * CACHED_BYTES, 0)
                os.posix_fadvise(file.fileno(), start, stop - start, os.POSIX_FADV_DONTNEED)
        return offset

    def read(self, offset: int, length: int) -> bytes:
        with self._path.open("rb") as file:
            file.seek(offset)
            data = file.read(length)
        if len(data) != length:
            raise EOFError(f"{self._path} has been cut short")
        return data


def _sync_through_the_drive(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fsync(descriptor)
