"""Named arrays as rows of a database, beside their type and shape.

`data` is one of: the array's bytes in C order; fewer bytes, which are those packed by Blosc; the JSON text
`[offset, length]` of either in the bulk file; the number of an earlier frame, whose array of this name is the same.
An array's checksum is kept by the entry that it belongs to, so that a lost row is noticed too.
"""

import json
import sqlite3
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from zlib_ng.zlib_ng import crc32

from sblmri_service.store import bulk
from sblmri_service.store.damage import is_unreadable
from sblmri_service.store.packing import pack, unpack

SCHEMA = """
CREATE TABLE arrays (
    frame INTEGER NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL,
    dtype TEXT NOT NULL, shape TEXT NOT NULL, data BLOB NOT NULL,
    UNIQUE (frame, kind, name)
);
"""

_INSERT = "INSERT OR REPLACE INTO arrays VALUES (?, ?, ?, ?, ?, {})"
_SELECT = "SELECT dtype, shape, data FROM arrays WHERE frame = ? AND kind = ? AND name = ?"

LARGEST_BOUND_BYTES = 2**24
"""SQLite makes two copies of a bound value. A larger one is filled in place, which leaks a few bytes until the
connection closes (CPython issue 144424)."""


class LostArrayError(Exception):
    """Says what became of an array, as the end of a sentence about it."""


class Repeat(NamedTuple):
    """The earlier frame that holds an array in full, and its checksum there."""

    frame: int
    checksum: int


class StoredArray(NamedTuple):
    """An array as it lies on the disk."""

    dtype: str
    shape: str
    data: np.ndarray

    @property
    def checksum(self) -> int:
        return crc32(self.data.data, crc32(f"{self.dtype}{self.shape}".encode()))

    def unpacked(self) -> np.ndarray:
        return unpack(self.data, np.dtype(self.dtype), json.loads(self.shape))


def write_arrays(
    connection: sqlite3.Connection,
    frame: int,
    kind: str,
    arrays: Mapping[str, np.ndarray],
    repeats: Mapping[str, Repeat] | None = None,
    file: bulk.BulkFile | None = None,
    *,
    hurried: bool = False,
) -> dict[str, int]:
    """Returns their checksums. Those among `repeats` are not stored again, and large ones go to `file`."""
    repeats = repeats or {}
    described = {name: (array.dtype.str, json.dumps(array.shape)) for name, array in arrays.items()}
    packed = {name: pack(array, hurried=hurried) for name, array in arrays.items() if name not in repeats}
    checksums = {
        name: repeats[name].checksum if name in repeats else StoredArray(*described[name], packed[name]).checksum
        for name in arrays
    }
    values: dict[str, int | str | memoryview] = {name: repeat.frame for name, repeat in repeats.items()}
    values |= {name: data.data for name, data in packed.items()}
    if file and (large := {name: data for name, data in packed.items() if len(data) >= bulk.SMALLEST_BYTES}):
        for name, offset in zip(large, file.append(list(large.values())), strict=True):
            values[name] = json.dumps([offset, len(large[name])])
    for name in arrays:
        head, value = (frame, kind, name, *described[name]), values[name]
        if isinstance(value, memoryview) and len(value) > LARGEST_BOUND_BYTES:
            row = connection.execute(_INSERT.format("zeroblob(?)"), (*head, len(value))).lastrowid
            assert row is not None
            with connection.blobopen("arrays", "data", row) as blob:
                blob.write(value)
        else:
            connection.execute(_INSERT.format("?"), (*head, value))
    return checksums


def read_array(
    connection: sqlite3.Connection, frame: int, kind: str, name: str, checksum: int, file: bulk.BulkFile | None = None
) -> np.ndarray:
    """The bytes are checked before they are unpacked, since Blosc trusts what it is given."""
    stored = read_stored(connection, frame, kind, name, file)
    if stored.checksum != checksum:
        raise LostArrayError("does not match its checksum")
    return stored.unpacked()


def has_checksum(array: np.ndarray, checksum: int | None) -> bool:
    """Whether this is the array that was stored under that checksum, packed or not."""
    ways = pack(array), np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return any(StoredArray(array.dtype.str, json.dumps(array.shape), data).checksum == checksum for data in ways)


def read_stored(
    connection: sqlite3.Connection, frame: int, kind: str, name: str, file: bulk.BulkFile | None = None
) -> StoredArray:
    row = connection.execute(_SELECT, (frame, kind, name)).fetchone()
    if row and isinstance(row[2], int):
        row = connection.execute(_SELECT, (row[2], kind, name)).fetchone()
    match row:
        case (dtype, shape, bytes(data)):
            return StoredArray(dtype, shape, np.frombuffer(data, np.uint8))
        case (dtype, shape, str(place)) if file:
            return StoredArray(dtype, shape, _from_file(file, place))
    raise LostArrayError("is missing")


def _from_file(file: bulk.BulkFile, place: str) -> np.ndarray:
    try:
        return file.read(*json.loads(place))
    except (ValueError, TypeError):
        raise LostArrayError(f"has lost its place in {file.name}") from None
    except EOFError:
        raise LostArrayError(f"lies past the end of {file.name}, which has been cut short") from None
    except OSError as error:
        if not is_unreadable(error):
            raise
        raise LostArrayError(f"cannot be read from {file.name} ({error.strerror})") from None
