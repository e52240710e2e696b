"""Damage to what is stored: the error that names it, and the list of what a session's readers have met."""

import errno
import logging
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from sblmri_service.errors import RefusalError

logger = logging.getLogger(__name__)

LIVE = "session"
"""The series of a session's frames and live results. The others have the names of their jobs."""

_SQLITE_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_TOOBIG)
_SQLITE_UNREADABLE = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_DATA, sqlite3.SQLITE_IOERR_CORRUPTFS)
_SUBJECTS = {
    "frame": "frame {index}",
    "result": "the {adjective}result of frame {index}",
    "put": "the set of coil maps that waits for frame {index}",
    "shortcut": "the note of how frame {index} was solved",
    "survey": "the survey of the {series} series",
    "job": "the record of the {series} series",
    "checkpoint": "the checkpoint",
    "file": "{series}.sqlite",
}


class DamagedError(RefusalError):
    """Something is not as it was stored. `kind` is that of its entry, or "file" for a database as a whole."""

    status = 500

    def __init__(self, cause: str, kind: str = "file", index: int = 0, series: str = LIVE) -> None:
        subject = _SUBJECTS.get(kind, f"the {kind} record")
        subject = subject.format(index=index, series=series, adjective=f"{series} " * (series != LIVE))
        remedy = "; `sblmri store check --repair` saves what can be read" * (kind == "file")
        self.subject, self.name = subject, (series, kind, index)
        super().__init__(f"{subject} is damaged on the server's disk: {cause}{remedy}")
        self.cause, self.kind, self.index, self.series = cause, kind, index, series

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), self.cause, self.kind, self.index, self.series), ()


class Damage:
    """What has been found wrong with one session, each logged once. Safe to use from any thread."""

    def __init__(self, session_id: str) -> None:
        self._session_id = session_id
        self._lock = threading.Lock()
        self._found: dict[tuple[str, str, int], DamagedError] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def __iter__(self) -> Iterator[DamagedError]:
        with self._lock:
            return iter([self._found[key] for key in sorted(self._found)])

    def note(self, error: DamagedError) -> None:
        with self._lock:
            if error.name in self._found:
                return
            # A copy, since the error's traceback holds on to the arrays that were read.
            self._found[error.name] = DamagedError(error.cause, error.kind, error.index, error.series)
        logger.error("damage was found", extra={"session": self._session_id, "cause": str(error)})

    def forget(self, series: str, kind: str | None = None, index: int | None = None) -> None:
        """That which has been written anew."""
        with self._lock:
            for key in [key for key in self._found if key[0] == series and kind in (None, key[1])]:
                if index in (None, key[2]):
                    del self._found[key]

    def of_file(self, series: str = LIVE) -> DamagedError | None:
        """Why nothing more is written to a database: in a broken one, a write could destroy what is still sound."""
        found = self._found.get((series, "file", 0))
        return found and DamagedError(found.cause, series=series)


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turns SQLite's ways of saying that this database is broken into a `DamagedError`."""
    try:
        yield
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        if isinstance(error, sqlite3.ProgrammingError):
            raise
        code = getattr(error, "sqlite_errorcode", None)  # There is none for text that cannot be decoded.
        if code is not None and code & 0xFF not in _SQLITE_DAMAGE and code not in _SQLITE_UNREADABLE:
            raise
        raise DamagedError(str(error)[:80], series=path.stem) from error


def is_unreadable(error: OSError) -> bool:
    """Whether a file's content is lost, and not merely out of reach for now."""
    return error.errno in (errno.ENOENT, errno.EIO, errno.EBADMSG, errno.EISDIR)
