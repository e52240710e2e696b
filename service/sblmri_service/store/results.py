"""A database of results: a session's live ones, or its refined ones."""

import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from sblmri_service.errors import NotFoundError
from sblmri_service.store import arrays
from sblmri_service.store.database import PAGE_BYTES, open_database, open_to_read, refusing_when_full, upgrade
from sblmri_service.store.records import FrameResult

SCHEMA = "CREATE TABLE results (frame INTEGER PRIMARY KEY, status TEXT NOT NULL, result TEXT NOT NULL);" + arrays.SCHEMA

MIGRATIONS = {2: ""}
"""Format 2 adds ways to hold an array, and leaves the rows of format 1 valid. So only a writer needs to migrate."""

# The write-ahead log is folded into the database before a frame is written, which overlaps its solve. Writing a result,
# for which a reply waits, does so only when a long queue has let the log grow.
FOLDED_BYTES, LONGEST_LOG_BYTES = 2**21, 2**25


class ResultStore:
    """Blocking, and safe to call from any thread. Readers and the writer do not wait for each other.

    Connections stay open only between `hold` and `release`, so that stored sessions cost no file descriptors.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._locks = {"read": threading.Lock(), "write": threading.Lock()}
        self._connections: dict[str, sqlite3.Connection] = {}
        self._held = False
        self._logged_bytes = 0
        self._latest: tuple[int, Mapping[str, np.ndarray]] = -1, {}

    def hold(self) -> None:
        self._held = True

    def release(self) -> None:
        with self._locks["write"], self._locks["read"]:
            self._held, self._latest = False, (-1, {})
            while self._connections:
                self._connections.popitem()[1].close()

    def write_result(
        self, result: FrameResult, pictures: Mapping[str, np.ndarray], *, durable: bool = False, hurried: bool = False
    ) -> None:
        """Unless `durable`, it outlives the process, but after a power cut it may have to be computed again."""
        with self._transaction(durable=durable) as connection:
            row = (result.index, result.status, result.model_dump_json())
            connection.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?)", row)
            arrays.write_arrays(connection, result.index, "result", pictures, hurried=hurried)
            self._logged_bytes += sum(picture.nbytes for picture in pictures.values())
        if self._held:
            self._latest = result.index, pictures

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

    def latest_array(self, index: int, name: str) -> np.ndarray | None:
        """As `read_array` without blocking, if this is the newest result, which is the one that viewers ask for."""
        latest, pictures = self._latest
        return pictures[name].copy() if latest == index and name in pictures else None

    def read_array(self, index: int, name: str) -> np.ndarray:
        """A result's `image`, `std` or `support`."""
        if (latest := self.latest_array(index, name)) is not None:
            return latest
        with self._connection("read") as connection:
            found = arrays.read_arrays(connection, index, "result", name)
        if not found:
            raise NotFoundError(f"frame {index} has no {name}")
        return found[name]

    @contextmanager
    def _transaction(self, *, durable: bool = True) -> Iterator[sqlite3.Connection]:
        with self._connection("write") as connection, connection:
            connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            if durable and self._logged_bytes > FOLDED_BYTES:
                self._logged_bytes = 0
                connection.execute("PRAGMA wal_checkpoint").fetchall()
            self._logged_bytes += PAGE_BYTES * 3  # A row, and its place in two indexes.
            yield connection

    @contextmanager
    def _connection(self, role: str) -> Iterator[sqlite3.Connection]:
        with self._locks[role], refusing_when_full():
            keep = self._held
            try:
                if role not in self._connections:
                    connection = (open_database if keep or role == "write" else open_to_read)(self._path)
                    self._connections[role] = upgrade(connection, MIGRATIONS) if role == "write" else connection
                    connection.execute(f"PRAGMA wal_autocheckpoint = {LONGEST_LOG_BYTES // PAGE_BYTES}")
                yield self._connections[role]
            except (sqlite3.OperationalError, FileNotFoundError) as error:
                if not self._path.exists():
                    raise NotFoundError("the session was deleted, or has no such results") from error
                raise
            finally:
                if not keep and role in self._connections:
                    self._connections.pop(role).close()
