"""Named arrays as rows of a session's database, beside their type and shape.

`data` is one of: the array's bytes in C order; fewer bytes, which are those packed by Blosc; the JSON text
`[offset, length]` of either in the bulk file; the number of an earlier frame, whose array of this name is the same.
Format 1 has only the first kind.
"""

import json
import sqlite3
from collections.abc import Mapping

import numpy as np

from sblmri_service.store import bulk
from sblmri_service.store.packing import pack, unpack

SCHEMA = """
CREATE TABLE arrays (
    frame INTEGER NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL,
    dtype TEXT NOT NULL, shape TEXT NOT NULL, data BLOB NOT NULL,
    UNIQUE (frame, kind, name)
);
"""

_INSERT = "INSERT OR REPLACE INTO arrays VALUES (?, ?, ?, ?, ?, {})"

LARGEST_BOUND_BYTES = 2**24
"""SQLite makes two copies of a bound value. A larger one is filled in place, which leaks a few bytes until the
connection closes (CPython issue 144424)."""


def write_arrays(
    connection: sqlite3.Connection,
    frame: int,
    kind: str,
    arrays: Mapping[str, np.ndarray],
    repeats: Mapping[str, int] | None = None,
    file: bulk.BulkFile | None = None,
    *,
    hurried: bool = False,
) -> None:
    """`repeats` names the arrays that an earlier frame holds in full, and that frame. Large ones go to `file`."""
    values: dict[str, int | str | memoryview] = dict(repeats or {})
    packed = {name: pack(array, hurried=hurried) for name, array in arrays.items() if name not in values}
    values |= {name: data.data for name, data in packed.items()}
    if file and (large := {name: data for name, data in packed.items() if len(data) >= bulk.SMALLEST_BYTES}):
        for name, offset in zip(large, file.append(list(large.values())), strict=True):
            values[name] = json.dumps([offset, len(large[name])])
    for name, array in arrays.items():
        described, value = (frame, kind, name, array.dtype.str, json.dumps(array.shape)), values[name]
        if isinstance(value, memoryview) and len(value) > LARGEST_BOUND_BYTES:
            row = connection.execute(_INSERT.format("zeroblob(?)"), (*described, len(value))).lastrowid
            assert row is not None
            with connection.blobopen("arrays", "data", row) as blob:
                blob.write(value)
        else:
            connection.execute(_INSERT.format("?"), (*described, value))


def read_arrays(
    connection: sqlite3.Connection, frame: int, kind: str, only: str | None = None, file: bulk.BulkFile | None = None
) -> dict[str, np.ndarray]:
    query = "SELECT name, dtype, shape, data FROM arrays WHERE frame = ? AND kind = ? AND name = coalesce(?, name)"
    found: dict[str, np.ndarray] = {}
    for name, dtype, shape, data in connection.execute(query, (frame, kind, only)).fetchall():
        if isinstance(data, int):
            found |= read_arrays(connection, data, kind, name, file)
        else:
            stored = file.read(*json.loads(data)) if file and isinstance(data, str) else np.frombuffer(data, np.uint8)
            found[name] = unpack(stored, np.dtype(dtype), json.loads(shape))
    return found
