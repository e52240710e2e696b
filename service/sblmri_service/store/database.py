"""Opening SQLite databases of this store's format, and telling a full disk from other faults."""

import errno
import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sblmri_service.errors import StartupError, StorageFullError
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.layout import CATALOG, DRAFT_SUFFIX

FORMAT_VERSION = 3
"""Each database's `user_version`. A release that raises it must go on opening every lower one."""

PAGE_BYTES = 32768
"""Large pages, since nearly all bytes are in arrays of a few hundred kilobytes."""

_SQLITE_CANNOT_WRITE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
_OS_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EIO)


@contextmanager
def create_database(path: Path, schema: str, version: int = FORMAT_VERSION) -> Iterator[sqlite3.Connection]:
    """Make a database, with the rows written meanwhile, whole or not at all, even if the process dies."""
    draft = Path(f"{path}{DRAFT_SUFFIX}")
    draft.unlink(missing_ok=True)
    try:
        with closing(sqlite3.connect(draft)) as connection:
            connection.executescript(
                f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; {schema}"
            )
            yield connection
            connection.commit()
            connection.executescript(f"PRAGMA user_version = {version}; PRAGMA journal_mode = WAL;")
        replace_durably(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def remove_database(path: Path) -> None:
    """The log goes first: left behind, it would be applied to the next database of this name."""
    for ending in "-wal", "-shm", "":
        Path(f"{path}{ending}").unlink(missing_ok=True)


def open_alone(path: Path) -> sqlite3.Connection:
    """For a database's only connection. If a full disk has no room for the log's index, it is kept in memory."""
    try:
        return open_database(path)
    except sqlite3.OperationalError:
        return open_database(path, locking="EXCLUSIVE")


def open_to_read(path: Path) -> sqlite3.Connection:
    """For one short read. A full disk has no room for the log's index, but an empty log can do without one."""
    try:
        return open_database(path)
    except sqlite3.OperationalError:
        log = Path(f"{path}-wal")
        if log.exists() and log.stat().st_size:
            raise
        return open_database(path, "immutable=1&mode=ro")


def open_database(path: Path, mode: str = "mode=rw", locking: str = "NORMAL") -> sqlite3.Connection:
    """A connection to an existing database, for one thread at a time, whose commits reach the disk."""
    connection = sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True, check_same_thread=False, timeout=30)
    try:
        connection.execute(f"PRAGMA locking_mode = {locking}")
        version = format_of(connection)
        if version > FORMAT_VERSION and path.name == CATALOG:
            raise StartupError(
                f"{path} was written by a newer version of sblmri (store format {version}; this version reads up to "
                f"{FORMAT_VERSION}): upgrade sblmri, or use another data directory"
            )
        if not 1 <= version <= FORMAT_VERSION:
            raise DamagedError(f"it claims the format {version}" if version else "it is empty", series=path.stem)
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA fullfsync = ON")
    except BaseException:
        connection.close()
        raise
    return connection


def format_of(connection: sqlite3.Connection) -> int:
    return connection.execute("PRAGMA user_version").fetchone()[0]


def check_structure(connection: sqlite3.Connection, path: Path) -> None:
    """SQLite's own check of every page and index."""
    (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise DamagedError(verdict.splitlines()[-1], series=path.stem)


def replace_durably(draft: Path, path: Path) -> None:
    sync(draft)
    draft.replace(path)
    sync(path.parent)


def sync(path: Path) -> None:
    """Windows syncs only what is open for writing, which a folder cannot be."""
    if sys.platform == "win32" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def refusing_when_full() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode & 0xFF not in _SQLITE_CANNOT_WRITE:
            raise
        raise _full(str(error)) from error
    except OSError as error:
        if error.errno not in _OS_CANNOT_WRITE:
            raise
        raise _full(str(error.strerror)) from error


def _full(cause: str) -> StorageFullError:
    return StorageFullError(f"the server's disk is full or cannot be written ({cause}); nothing was changed")
