"""Named arrays as rows of a session's database, beside their type and shape.

`data` is one of: the array's bytes in C order; fewer bytes, which are those packed by Blosc; the JSON text
`[offset, length]` of either in the bulk file; the number of an earlier frame, whose array of this name is the same.
Format 1 has only the first kind.
"""

import json
import math
import sqlite3
from collections.abc import Mapping

import numpy as np
from numcodecs import blosc

from sblmri_service.store import bulk

SCHEMA = """
CREATE TABLE arrays (
    frame INTEGER NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL,
    dtype TEXT NOT NULL, shape TEXT NOT NULL, data BLOB NOT NULL,
    UNIQUE (frame, kind, name)
);
"""

blosc.use_threads = False


def write_arrays(
    connection: sqlite3.Connection,
    frame: int,
    kind: str,
    arrays: Mapping[str, np.ndarray],
    repeats: Mapping[str, int] | None = None,
    file: bulk.BulkFile | None = None,
) -> None:
    """`repeats` names the arrays that an earlier frame holds in full, and that frame. Large ones go to `file`."""
    pointers: dict[str, int | str] = dict(repeats or {})
    packed = {name: _packed(array) for name, array in arrays.items() if name not in pointers}
    if file and sum(map(len, packed.values())) >= bulk.SMALLEST_BYTES:
        offset = file.append(list(packed.values()))
        for name, data in packed.items():
            pointers[name] = json.dumps([offset, len(data)])
            offset += len(data)
    for name, array in arrays.items():
        described = (frame, kind, name, array.dtype.str, json.dumps(array.shape))
        if name in pointers:
            connection.execute("INSERT OR REPLACE INTO arrays VALUES (?, ?, ?, ?, ?, ?)", (*described, pointers[name]))
            continue
        # Filling a blob in place spares the two copies that binding it would make, one of them under the GIL.
        statement = "INSERT OR REPLACE INTO arrays VALUES (?, ?, ?, ?, ?, zeroblob(?))"
        row = connection.execute(statement, (*described, len(packed[name]))).lastrowid
        assert row is not None
        with connection.blobopen("arrays", "data", row) as blob:
            blob.write(packed[name])


def read_arrays(
    connection: sqlite3.Connection, frame: int, kind: str, only: str | None = None, file: bulk.BulkFile | None = None
) -> dict[str, np.ndarray]:
    """Fresh, writable arrays, like those that came in: compiled code treats read-only ones as another type."""
    query = "SELECT name, dtype, shape, data FROM arrays WHERE frame = ? AND kind = ? AND name = coalesce(?, name)"
    found: dict[str, np.ndarray] = {}
    for name, dtype, shape, data in connection.execute(query, (frame, kind, only)).fetchall():
        if isinstance(data, int):
            found |= read_arrays(connection, data, kind, name, file)
        else:
            stored = file.read(*json.loads(data)) if file and isinstance(data, str) else data
            found[name] = _unpacked(stored, np.dtype(dtype), json.loads(shape))
    return found


def _packed(array: np.ndarray) -> bytes | memoryview:
    """Lossless. The bits are sorted by their place in a number, since only exponents and zeros have any pattern."""
    numbers = np.ascontiguousarray(array).reshape(-1).view(array.real.dtype)
    plain = numbers.view(np.uint8).data
    if not 0 < len(plain) <= blosc.MAX_BUFFERSIZE:
        return plain
    packed: bytes = blosc.compress(numbers, b"lz4", 5, blosc.BITSHUFFLE)
    return packed if len(packed) < len(plain) else plain


def _unpacked(data: bytes, dtype: np.dtype, shape: list[int]) -> np.ndarray:
    if len(data) == math.prod(shape) * dtype.itemsize:
        return np.frombuffer(data, dtype).reshape(shape).copy()
    array = np.empty(shape, dtype)
    blosc.decompress(data, array.reshape(-1).view(np.uint8))
    return array
