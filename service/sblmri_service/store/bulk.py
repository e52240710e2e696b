"""The file beside a session's database to which the large arrays of its frames are appended.

In the database each byte would be written twice and read once on its way. Here, where the system allows, the disk
takes it straight from the array (O_DIRECT), which costs a tenth of the processor time of a copy to the page cache.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from sblmri_service.store.database import sync

SMALLEST_BYTES = 2**17
"""For less, a second fsync would cost more than it saves."""

BLOCK = 4096
"""Direct writes must be aligned to this, in memory and in the file."""


class BulkFile:
    """Bytes must be synced before a row points to them. A crash in between leaves some that nothing points to."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def append(self, pieces: list[np.ndarray]) -> list[int]:
        """The offsets of these arrays of bytes. They are on the disk when this returns, and gone if it raises."""
        try:
            size = self._path.stat().st_size
        except FileNotFoundError:
            size = 0
        start = end = size + -size % BLOCK
        offsets, blocks = [], []
        for piece in pieces:
            offsets.append(end + _address(piece) % BLOCK)
            blocks += (own := _in_blocks(piece))
            end += sum(map(len, own))
        try:
            if not self._write_directly(blocks, start, end):
                self._write_plainly(blocks, start)
            if not size:
                sync(self._path.parent)
        except OSError:
            with suppress(FileNotFoundError):
                os.truncate(self._path, size)
            raise
        return offsets

    def read(self, offset: int, length: int) -> np.ndarray:
        data = np.empty(length, np.uint8)
        with self._path.open("rb") as file:
            file.seek(offset)
            if file.readinto(data.data) != length:
                raise EOFError(f"{self._path} has been cut short")
        return data

    def _write_directly(self, blocks: list[np.ndarray], start: int, end: int) -> bool:
        """False if the file system will not, or the disk is full, which a plain write then says."""
        if sys.platform != "linux":
            return False
        try:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_DIRECT, 0o666)
        except OSError:
            return False
        try:
            try:
                written = os.pwritev(descriptor, [block.data for block in blocks], start)
            except OSError:
                return False
            _sync_through_the_drive(descriptor)
            return written == end - start
        finally:
            os.close(descriptor)

    def _write_plainly(self, blocks: list[np.ndarray], start: int) -> None:
        with self._path.open("ab") as file:
            file.truncate(start)
            file.writelines(block.data for block in blocks)
            file.flush()
            _sync_through_the_drive(file.fileno())


def _in_blocks(piece: np.ndarray) -> list[np.ndarray]:
    """The whole blocks of memory that the piece lies in. The two at its ends are copies, with zeros around it."""
    head = min(-_address(piece) % BLOCK, len(piece))
    tail = len(piece) - (len(piece) - head) % BLOCK
    spare = np.zeros(3 * BLOCK, np.uint8)
    first, last = spare[-_address(spare) % BLOCK :][: 2 * BLOCK].reshape(2, BLOCK)
    first[_address(piece) % BLOCK :][:head] = piece[:head]
    last[: len(piece) - tail] = piece[tail:]
    return [
        block for block, used in ((first, head), (piece[head:tail], tail - head), (last, len(piece) - tail)) if used
    ]


def _address(array: np.ndarray) -> int:
    return array.ctypes.data


def _sync_through_the_drive(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fsync(descriptor)
