"""HDF5 values of variable length, looked up without the HDF5 library, which can crash or spin on a damaged one.

In a dataset such a value is a reference: its length, the address of a global heap, and its number in that heap.
"""

import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sblmri.data.file_errors import FileError, damaged

REFERENCE = np.dtype([("length", "<u4"), ("address", "<u8"), ("number", "<u4")])
MAX_CHUNK_BYTES = 2**28
HEAPS_REMEMBERED = 8
DEFLATE, SHUFFLE, FLETCHER32 = 1, 2, 3


class Heaps:
    """The heaps of the `h5py.File` `hdf5`, read through `file`, which is the same file opened plainly."""

    def __init__(self, path: Path, file: BinaryIO, hdf5: Any) -> None:
        if hdf5.id.get_create_plist().get_sizes() != (8, 8):
            raise FileError(f"{path.name}: HDF5 addresses that are not 8 bytes long are not supported")
        self._path, self._file = path, file
        self._base, self._size = hdf5.userblock_size, path.stat().st_size
        self._heaps: dict[int, dict[int, tuple[int, int]]] = {}

    def read(self, offset: int, count: int) -> bytes:
        if offset + count > self._size:
            raise damaged(self._path, "HDF5")
        self._file.seek(offset)
        return self._file.read(count)

    def value(self, reference: np.void, item_bytes: int = 1) -> bytes:
        length, address, number = reference.item()
        if not length:
            return b""
        if address not in self._heaps:
            if len(self._heaps) == HEAPS_REMEMBERED:
                del self._heaps[next(iter(self._heaps))]
            self._heaps[address] = self._objects(self._base + address)
        offset, size = self._heaps[address].get(number, (0, 0))
        if size < length * item_bytes:
            raise damaged(self._path, "HDF5")
        return self.read(offset, length * item_bytes)

    def text(self, dataset: Any, row: int = 0) -> bytes:
        """A string of a dataset that is scalar or flat."""
        if dataset.dtype.kind == "S" and dataset.dtype.itemsize <= self._size:
            return bytes(dataset[(row,) * dataset.ndim])
        return self.value(Table(dataset, self).rows(row, row + 1)[0])

    def unusual(self, dataset: Any) -> FileError:
        return FileError(f"{self._path.name}: {dataset.name} has an HDF5 layout or compression that is not supported")

    def _objects(self, start: int) -> dict[int, tuple[int, int]]:
        """The offset and size of each of a heap's objects. Object 0 is the free space at its end."""
        signature, total = struct.unpack("<4s4xQ", self.read(start, 16))
        objects, at = {}, start + 16
        while signature == b"GCOL" and at + 16 <= start + total:
            number, size = struct.unpack("<H6xQ", self.read(at, 16))
            if not number or number in objects:
                break
            objects[number] = at + 16, size
            at += 16 + size + -size % 8
        return objects


class Table:
    """The rows of a dataset as they are stored, with a `REFERENCE` for each value of variable length."""

    def __init__(self, dataset: Any, heaps: Heaps) -> None:
        self._dataset, self._heaps = dataset, heaps
        self._dtype = _stored_type(dataset.dtype)
        self._chunk_rows = dataset.chunks[0] if dataset.chunks else 0
        layout = dataset.id.get_create_plist()
        self._filters = [layout.get_filter(n)[0] for n in range(layout.get_nfilters())]
        self._offset = None if self._chunk_rows else dataset.id.get_offset()
        self._last: tuple[int, bytes] = (-1, b"")
        self._origin = (0,) * (dataset.ndim - 1)
        if (
            any(n != 1 for n in (*dataset.shape[1:], *(dataset.chunks or ())[1:]))
            or not (self._chunk_rows or self._offset or not dataset.size)
            or self._chunk_rows * self._dtype.itemsize > MAX_CHUNK_BYTES
            or not {DEFLATE, SHUFFLE, FLETCHER32}.issuperset(self._filters)
        ):
            raise heaps.unusual(dataset)

    def rows(self, start: int, stop: int) -> np.ndarray:
        width = self._dtype.itemsize
        if self._offset is not None:
            return np.frombuffer(self._heaps.read(self._offset + start * width, (stop - start) * width), self._dtype)
        firsts = range(start - start % self._chunk_rows, stop, self._chunk_rows)
        parts = [self._chunk(first)[max(0, start - first) * width : (stop - first) * width] for first in firsts]
        return np.frombuffer(b"".join(parts), self._dtype, stop - start)

    def _chunk(self, first: int) -> bytes:
        if self._last[0] != first:
            size = self._chunk_rows * self._dtype.itemsize
            skipped, data = self._dataset.id.read_direct_chunk((first, *self._origin))
            for stage, code in reversed(list(enumerate(self._filters))):
                if not skipped >> stage & 1:
                    data = _undone(code, data, self._dtype.itemsize, size)
            if len(data) != size:
                raise ValueError("a chunk of the wrong size")
            self._last = first, data
        return self._last[1]


def _undone(code: int, data: bytes, width: int, size: int) -> bytes:
    if code == DEFLATE:
        return zlib.decompressobj().decompress(data, size + 4)
    if code == SHUFFLE:
        whole = len(data) // width * width
        return np.frombuffer(data, np.uint8, whole).reshape(width, -1).T.tobytes() + data[whole:]
    return data[:-4]


def _stored_type(dtype: np.dtype) -> np.dtype:
    if dtype.fields is None:
        return REFERENCE
    formats = [REFERENCE if field[0].kind == "O" else field[0] for field in dtype.fields.values()]
    offsets = [field[1] for field in dtype.fields.values()]
    return np.dtype({"names": list(dtype.fields), "formats": formats, "offsets": offsets, "itemsize": dtype.itemsize})
