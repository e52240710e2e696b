"""One session's database: the log of its frames, and their results."""

import json
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from sblmri import Frame, Settings, parse_frame
from sblmri.data.continuity import Continuity
from sblmri_service.errors import NotFoundError
from sblmri_service.store import arrays
from sblmri_service.store.database import (
    PAGE_BYTES,
    create_database,
    open_database,
    open_to_read,
    refusing_when_full,
    sync,
)
from sblmri_service.store.records import FrameResult

# `coils` and `matrix_rows` are the continuity after that frame. Coil maps that were put to the session wait in
# `arrays`, as the kind "put", under the index of the frame that they will join.
SCHEMA = """
CREATE TABLE frames (
    frame INTEGER PRIMARY KEY, arrived REAL NOT NULL, warnings TEXT NOT NULL,
    coils INTEGER, matrix_rows INTEGER, maps_were_put INTEGER NOT NULL, interruptions INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE results (frame INTEGER PRIMARY KEY, status TEXT NOT NULL, result TEXT NOT NULL);
"""

# The write-ahead log is folded into the database when a frame is written, which overlaps its solve. Writing a result,
# for which a reply waits, does so only when a long queue has let the log grow.
_FRAME_COMMIT = ("FULL", 2**22 // PAGE_BYTES)
_RESULT_COMMIT = ("NORMAL", 2**25 // PAGE_BYTES)

WRITES_PER_CONNECTION = 1000
"""Until it is closed, a connection keeps a weak reference to every blob that it opened (CPython issue 144424)."""


class SessionStore:
    """Blocking, and safe to call from any thread. Readers and the writer do not wait for each other.

    Connections stay open only between `hold` and `release`, so that stored sessions cost no file descriptors.
    """

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder = folder
        self.settings = settings
        self._path = folder / "session.sqlite"
        self._locks = {"read": threading.Lock(), "write": threading.Lock()}
        self._connections: dict[str, sqlite3.Connection] = {}
        self._held = False
        self._writes = 0

    def create(self) -> None:
        self.folder.mkdir()
        create_database(self._path, SCHEMA + arrays.SCHEMA)
        sync(self.folder.parent)

    def hold(self) -> None:
        self._held = True

    def release(self) -> None:
        with self._locks["write"], self._locks["read"]:
            self._held = False
            while self._connections:
                self._connections.popitem()[1].close()

    def append(self, index: int, frame: Frame, continuity: Continuity, arrived: float, maps_were_put: bool) -> None:
        """On the disk, with one fsync, when this returns."""
        with self._transaction(*_FRAME_COMMIT) as connection:
            connection.execute(
                "INSERT INTO frames VALUES (?, ?, ?, ?, ?, ?, 0)",
                (index, arrived, json.dumps(frame.warnings), continuity.coils, continuity.matrix_rows, maps_were_put),
            )
            connection.execute("DELETE FROM arrays WHERE frame = ? AND kind = 'put'", (index,))
            arrays.write_arrays(connection, index, "frame", frame.fields())

    def put_maps(self, next_index: int, maps: np.ndarray) -> None:
        with self._transaction(*_FRAME_COMMIT) as connection:
            arrays.write_arrays(connection, next_index, "put", {"maps": maps})

    def write_result(self, result: FrameResult, pictures: Mapping[str, np.ndarray]) -> None:
        """Needs no fsync: it outlives the process, and after a power cut it is computed again from its frame."""
        with self._transaction(*_RESULT_COMMIT) as connection:
            row = (result.index, result.status, result.model_dump_json())
            connection.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?)", row)
            arrays.write_arrays(connection, result.index, "result", pictures)

    def note_interruption(self, index: int) -> int:
        """Count a start of the server that found this frame first in the queue, and return the count."""
        with self._transaction(*_FRAME_COMMIT) as connection:
            connection.execute("UPDATE frames SET interruptions = interruptions + 1 WHERE frame = ?", (index,))
            return connection.execute("SELECT interruptions FROM frames WHERE frame = ?", (index,)).fetchone()[0]

    def count(self) -> tuple[int, int, int, float | None]:
        """Frames, results, failures, and when the last frame arrived."""
        with self._connection("read") as connection:
            return connection.execute(
                "SELECT (SELECT coalesce(max(frame) + 1, 0) FROM frames), count(*),"
                " coalesce(sum(status = 'failed'), 0),"
                " (SELECT arrived FROM frames ORDER BY frame DESC LIMIT 1) FROM results"
            ).fetchone()

    def read_end(self, frames: int) -> tuple[Continuity, np.ndarray | None]:
        """What the next frame must agree with, and the coil maps that wait for it."""
        with self._connection("read") as connection:
            row = connection.execute("SELECT coils, matrix_rows FROM frames WHERE frame = ?", (frames - 1,)).fetchone()
            return Continuity(*row or ()), arrays.read_arrays(connection, frames, "put").get("maps")

    def read_frame(self, index: int, *, as_sent: bool = False) -> Frame:
        """A frame as the solver gets it, or `as_sent`: without coil maps that were put to the session."""
        with self._connection("read") as connection:
            row = connection.execute("SELECT warnings, maps_were_put FROM frames WHERE frame = ?", (index,)).fetchone()
            fields = arrays.read_arrays(connection, index, "frame")
        if row is None:
            raise NotFoundError(f"the session has no frame {index}")
        warnings, maps_were_put = row
        if as_sent and maps_were_put:
            del fields["maps"]
        return replace(parse_frame(self.settings, fields), warnings=tuple(json.loads(warnings)))

    def read_results(self, offset: int, limit: int) -> list[FrameResult]:
        """Up to `limit` results of finished frames, in order."""
        with self._connection("read") as connection:
            query = "SELECT result FROM results WHERE frame >= ? ORDER BY frame LIMIT ?"
            rows = connection.execute(query, (offset, limit)).fetchall()
        return [FrameResult.model_validate_json(text) for (text,) in rows]

    def read_result(self, index: int) -> FrameResult:
        found = self.read_results(index, 1)
        if not found or found[0].index != index:
            raise NotFoundError(f"frame {index} has no result")
        return found[0]

    def read_array(self, index: int, name: str) -> np.ndarray:
        """A result's `image`, `std` or `support`."""
        with self._connection("read") as connection:
            found = arrays.read_arrays(connection, index, "result", name)
        if not found:
            raise NotFoundError(f"frame {index} has no {name}")
        return found[name]

    @contextmanager
    def _transaction(self, synchronous: str, log_pages: int) -> Iterator[sqlite3.Connection]:
        with self._connection("write") as connection, connection:
            connection.execute(f"PRAGMA synchronous = {synchronous}")
            connection.execute(f"PRAGMA wal_autocheckpoint = {log_pages}")
            yield connection

    @contextmanager
    def _connection(self, role: str) -> Iterator[sqlite3.Connection]:
        with self._locks[role], refusing_when_full():
            keep = self._held
            if role == "write":
                self._writes += 1
                keep = keep and self._writes % WRITES_PER_CONNECTION != 0
            try:
                if role not in self._connections:
                    self._connections[role] = (open_database if keep or role == "write" else open_to_read)(self._path)
                yield self._connections[role]
            except sqlite3.OperationalError as error:
                if not self.folder.exists():
                    raise NotFoundError("the session was deleted") from error
                raise
            finally:
                if not keep and role in self._connections:
                    self._connections.pop(role).close()
