"""Named arrays as rows of a session's database: raw bytes in C order, beside their type and shape."""

import json
import sqlite3
from collections.abc import Mapping

import numpy as np

SCHEMA = """
CREATE TABLE arrays (
    frame INTEGER NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL,
    dtype TEXT NOT NULL, shape TEXT NOT NULL, data BLOB NOT NULL,
    UNIQUE (frame, kind, name)
);
"""


def write_arrays(connection: sqlite3.Connection, frame: int, kind: str, arrays: Mapping[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        # Filling a blob in place spares the two copies that binding it would make, one of them under the GIL.
        row = connection.execute(
            "INSERT OR REPLACE INTO arrays VALUES (?, ?, ?, ?, ?, zeroblob(?))",
            (frame, kind, name, array.dtype.str, json.dumps(array.shape), len(data)),
        ).lastrowid
        assert row is not None
        with connection.blobopen("arrays", "data", row) as blob:
            blob.write(data)


def read_arrays(
    connection: sqlite3.Connection, frame: int, kind: str, only: str | None = None
) -> dict[str, np.ndarray]:
    """Fresh, writable arrays, like those that came in: compiled code treats read-only ones as another type."""
    rows = connection.execute(
        "SELECT name, dtype, shape, data FROM arrays WHERE frame = ? AND kind = ? AND name = coalesce(?, name)",
        (frame, kind, only),
    )
    return {name: np.frombuffer(data, dtype).reshape(json.loads(shape)).copy() for name, dtype, shape, data in rows}
