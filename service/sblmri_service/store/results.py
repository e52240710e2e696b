"""A database of results: a session's live ones, or those of one of its jobs."""

import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sblmri_service.errors import NotFoundError
from sblmri_service.store import arrays
from sblmri_service.store.bulk import BulkFile
from sblmri_service.store.damage import Damage, DamagedError, naming_damage
from sblmri_service.store.database import PAGE_BYTES, open_database, open_to_read, refusing_when_full
from sblmri_service.store.entries import Entry, count_entries, read_entries, write_entry
from sblmri_service.store.migration import upgraded
from sblmri_service.store.records import FrameResult

# The write-ahead log is folded into the database before a frame is written, which overlaps its solve. Writing a result,
# for which a reply waits, does so only when a long queue has let the log grow.
FOLDED_BYTES, LONGEST_LOG_BYTES = 2**21, 2**25


class ResultStore:
    """Blocking, and safe to call from any thread. Readers and the writer do not wait for each other.

    Connections stay open only between `hold` and `release`, so that stored sessions cost no file descriptors.
    Whatever is read is checked: damage raises a `DamagedError`, and is noted in `damage`. `promised` tells how many
    entries of a kind the catalog knows of, so that the loss of the last ones is noticed too.
    """

    def __init__(self, path: Path, damage: Damage, promised: Callable[[str], int]) -> None:
        self.path = path
        self.series = path.stem
        self.damage = damage
        self.written = threading.Event()
        """Cleared while a result that has been shown is on its way here. Readers wait for it."""
        self.written.set()
        self._promised = promised
        self._bulk: BulkFile | None = None
        self._locks = {"read": threading.Lock(), "write": threading.Lock()}
        self._connections: dict[str, sqlite3.Connection] = {}
        self._held = False
        self._logged_bytes = 0
        self._latest: tuple[int, Mapping[str, np.ndarray]] = -1, {}

    @property
    def is_held(self) -> bool:
        return self._held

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
        self.write_results([result], pictures, durable=durable, hurried=hurried)

    def write_results(
        self,
        results: Sequence[FrameResult],
        pictures: Mapping[str, np.ndarray],
        *,
        durable: bool = False,
        hurried: bool = False,
    ) -> None:
        """Results that have the same pictures, all or none of them.

        Unless `durable`, they outlive the process, but after a power cut they may have to be computed again.
        """
        repeats: dict[str, arrays.Repeat] = {}
        with self._transaction(durable=durable) as connection:
            for result in results:
                sums = arrays.write_arrays(connection, result.index, "result", pictures, repeats, hurried=hurried)
                write_entry(connection, "result", result.index, _facts(result), sums)
                repeats = repeats or {name: arrays.Repeat(result.index, each) for name, each in sums.items()}
            self._logged_bytes += sum(picture.nbytes for picture in pictures.values())
        for result in results:
            self.damage.forget(self.series, "result", result.index)
        if self._held and results[-1].index >= self._latest[0]:
            self._latest = results[-1].index, pictures

    def amend_result(self, result: FrameResult, pictures: Mapping[str, np.ndarray]) -> None:
        """Replace a stored result's figures, and add these pictures to those that it has."""
        with self._transaction(durable=False) as connection:
            kept = self._entry(connection, "result", result.index).checksums
            added = arrays.write_arrays(connection, result.index, "result", pictures)
            write_entry(connection, "result", result.index, _facts(result), kept | added)

    def read_results(self, offset: int, limit: int) -> list[FrameResult]:
        """Up to `limit` results of finished frames, in order. A damaged one is given as a failure that says so."""
        return [
            FrameResult(index=index, status="failed", error=str(entry))
            if isinstance(entry, DamagedError)
            else FrameResult.model_validate(entry.facts)
            for index, entry in enumerate(self.read_entries("result", offset, limit), offset)
        ]

    def read_result(self, index: int) -> FrameResult:
        return FrameResult.model_validate(self.read_entry("result", index).facts)

    def latest_array(self, index: int, name: str) -> np.ndarray | None:
        """As `read_array` without blocking, if this is the newest result, which is the one that viewers ask for."""
        latest, pictures = self._latest
        return pictures[name].copy() if latest == index and name in pictures else None

    def read_array(self, index: int, name: str) -> np.ndarray:
        """One of a result's pictures, such as `image`, `std` or `support`."""
        if (latest := self.latest_array(index, name)) is not None:
            return latest
        if not (found := self.read_arrays("result", index, name)[1]):
            raise NotFoundError(f"frame {index} has no {name}")
        return found[name]

    def count_entries(self, kind: str) -> int:
        with self._reading() as connection:
            return count_entries(connection, kind)

    def entry_names(self) -> list[tuple[str, int]]:
        """The kind and index of each entry that is there, or ought to be."""
        names: set[tuple[str, int]] = set()
        for kind in ("frame", "result") if self._bulk else ("result",):
            count = self._promised(kind)
            with suppress(DamagedError, NotFoundError):
                count = max(count, self.count_entries(kind))
            names.update((kind, index) for index in range(count))
        with suppress(DamagedError, NotFoundError), self._reading() as connection:
            others = "SELECT kind, key FROM entries WHERE kind NOT IN ('frame', 'result') AND typeof(key) = 'integer'"
            names.update(connection.execute(others))
        return sorted(names, key=lambda name: (str(name[0]), name[1]))

    def read_entry(self, kind: str, index: int = 0) -> Entry:
        with self._reading() as connection:
            return self._entry(connection, kind, index)

    def read_entries(self, kind: str, offset: int, limit: int) -> list[Entry | DamagedError]:
        """Up to `limit` consecutive frames or results, or for each what is wrong with it."""
        sound: dict[int, Entry | None] = {}
        count = self._promised(kind)
        with suppress(DamagedError), self._reading() as connection:
            count = max(count, count_entries(connection, kind))
            sound = dict(read_entries(connection, kind, range(offset, min(offset + limit, count))))
        found: list[Entry | DamagedError] = []
        for index in range(offset, min(offset + limit, count)):
            try:
                found.append(sound.get(index) or self.read_entry(kind, index))
            except DamagedError as error:
                found.append(error)
        return found

    def read_arrays(
        self, kind: str, index: int, only: str | None = None
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """An entry's facts and arrays."""
        found = {}
        with self._reading() as connection:
            facts, checksums = self._entry(connection, kind, index)
            for name, checksum in checksums.items():
                try:
                    if only in (None, name):
                        found[name] = arrays.read_array(connection, index, kind, name, checksum, self._bulk)
                except arrays.LostArrayError as error:
                    raise DamagedError(f"its {name} {error}", kind, index, self.series) from None
        return facts, found

    def _entry(self, connection: sqlite3.Connection, kind: str, index: int) -> Entry:
        for _, entry in read_entries(connection, kind, range(index, index + 1)):
            if entry is None:
                raise DamagedError("its record does not match its checksum", kind, index, self.series)
            return entry
        if kind in ("frame", "result") and 0 <= index < max(self._promised(kind), count_entries(connection, kind)):
            raise DamagedError("its record is missing", kind, index, self.series)
        raise NotFoundError(f"frame {index} has no result" if kind == "result" else f"there is no {kind} {index}")

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        """One view of the database, so that an entry and its arrays agree even while they are being replaced."""
        self.written.wait(1)
        with self._connection("read") as connection:
            connection.execute("BEGIN")
            try:
                yield connection
            finally:
                connection.rollback()

    @contextmanager
    def _transaction(self, *, durable: bool = True) -> Iterator[sqlite3.Connection]:
        if broken := self.damage.of_file(self.series):
            raise broken
        with self._connection("write") as connection, connection:
            connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            if durable and self._logged_bytes > FOLDED_BYTES:
                self._logged_bytes = 0
                connection.execute("PRAGMA wal_checkpoint").fetchall()
            self._logged_bytes += PAGE_BYTES * 4  # An entry, an array, and their places in two indexes.
            yield connection

    @contextmanager
    def _connection(self, role: str) -> Iterator[sqlite3.Connection]:
        with self._locks[role], refusing_when_full():
            keep = self._held
            try:
                with naming_damage(self.path):
                    if role not in self._connections:
                        self._connections[role] = self._open(open_database if keep or role == "write" else open_to_read)
                    yield self._connections[role]
            except DamagedError as error:
                self.damage.note(error)
                raise
            finally:
                if not keep and role in self._connections:
                    self._connections.pop(role).close()

    def _open(self, opener: Callable[[Path], sqlite3.Connection]) -> sqlite3.Connection:
        try:
            connection = upgraded(opener(self.path), self.path)
        except (sqlite3.OperationalError, FileNotFoundError) as error:
            if self.path.exists():
                raise
            if not self.path.parent.exists() and (broken := self.damage.of_file()):
                raise broken from error
            if self.path.parent.exists() and (self._bulk or self._promised("result")):
                raise DamagedError("it is missing", series=self.series) from error
            raise NotFoundError("the session was deleted, or has no such results") from error
        connection.execute(f"PRAGMA wal_autocheckpoint = {LONGEST_LOG_BYTES // PAGE_BYTES}")
        return connection


def _facts(result: FrameResult) -> dict[str, Any]:
    return result.model_dump(mode="json", exclude_defaults=True)
