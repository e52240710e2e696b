"""The file beside a session's database to which the large arrays of its frames are appended.

In the database each byte would be written twice and read once on its way. Here, on Linux, the disk takes it from
a buffer of huge pages (O_DIRECT), for a third of the processor time of the way through the page cache.
"""

import itertools
import mmap
import os
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from sblmri_service.store.database import sync

FILE_NAME = "frames.bin"

SMALLEST_BYTES = 2**17
"""For less, a second fsync would cost more than it saves."""

BLOCK = 4096
"""A direct write begins and ends at a multiple of this."""

HUGE_PAGE, BUFFER_BYTES = 2**21, 2**22
"""From ordinary pages, which the disk must gather one by one, a write takes twice as long."""

_spare_buffers: deque[np.ndarray] = deque(maxlen=2)


class BulkFile:
    """Bytes must be synced before a row points to them. A crash in between leaves some that nothing points to."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        self._path = path
        self._name_is_synced = False

    def append(self, pieces: list[np.ndarray]) -> list[int]:
        """The offsets of these arrays of bytes. They are on the disk when this returns, and gone if it raises."""
        try:
            size = self._path.stat().st_size
        except FileNotFoundError:
            size = 0
        start = size + -size % BLOCK
        try:
            if not self._write_directly(pieces, start):
                self._write_plainly(pieces, start)
            if not (size and self._name_is_synced):
                sync(self._path.parent)
                self._name_is_synced = True
        except OSError:
            with suppress(FileNotFoundError):
                os.truncate(self._path, size)
            raise
        return list(itertools.accumulate(map(len, pieces[:-1]), initial=start))

    def read(self, offset: int, length: int) -> np.ndarray:
        with self._path.open("rb") as file:
            if not 0 <= offset <= offset + length <= os.fstat(file.fileno()).st_size:
                raise EOFError(f"{self._path} has been cut short")
            data = np.empty(length, np.uint8)
            file.seek(offset)
            if file.readinto(data.data) != length:
                raise EOFError(f"{self._path} has been cut short")
        return data

    def _write_directly(self, pieces: list[np.ndarray], start: int) -> bool:
        """False if the file system will not, or the disk is full, which a plain write then says."""
        if sys.platform != "linux":
            return False
        try:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_DIRECT, 0o666)
        except OSError:
            return False
        try:
            try:
                for blocks in _in_blocks(pieces):
                    if os.pwrite(descriptor, blocks.data, start) != len(blocks):
                        return False
                    start += len(blocks)
            except OSError:
                return False
            _sync_through_the_drive(descriptor)
            return True
        finally:
            os.close(descriptor)

    def _write_plainly(self, pieces: list[np.ndarray], start: int) -> None:
        with self._path.open("ab") as file:
            file.truncate(start)
            file.writelines(piece.data for piece in pieces)
            file.flush()
            _sync_through_the_drive(file.fileno())


def _in_blocks(pieces: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The pieces end to end, a buffer at a time, with zeros up to the end of the last block."""
    buffer, filled = _buffer(), 0
    for piece in pieces:
        while len(piece):
            part, piece = piece[: len(buffer) - filled], piece[len(buffer) - filled :]
            buffer[filled : filled + len(part)] = part
            if not (filled := (filled + len(part)) % len(buffer)):
                yield buffer
    if filled:
        buffer[filled : (end := filled + -filled % BLOCK)] = 0
        yield buffer[:end]
    _spare_buffers.append(buffer)


def _buffer() -> np.ndarray:
    with suppress(IndexError):
        return _spare_buffers.pop()
    if sys.platform != "linux":
        raise OSError("only Linux has such pages")
    memory = mmap.mmap(-1, BUFFER_BYTES + HUGE_PAGE, mmap.MAP_PRIVATE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    room = np.frombuffer(memory, np.uint8)
    return room[-room.ctypes.data % HUGE_PAGE :][:BUFFER_BYTES]


def _sync_through_the_drive(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fsync(descriptor)
