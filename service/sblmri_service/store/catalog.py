"""The data directory: its lock, and the list of its sessions."""

import json
import logging
import shutil
import sqlite3
import threading
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sblmri import Settings
from sblmri.data.geometry import Geometry
from sblmri_service.errors import StartupError, StorageFullError
from sblmri_service.store.database import create_database, open_alone, refusing_when_full, sync, upgrade
from sblmri_service.store.records import PLACE_FIELDS, Refinement, SessionRecord
from sblmri_service.store.session import SessionStore

logger = logging.getLogger(__name__)

# The counts and `updated` are copies, kept so that a start need not open every session. While `in_use` is set they
# may lag behind the session's own database.
SCHEMA = """
CREATE TABLE sessions (
    id TEXT PRIMARY KEY, name TEXT NOT NULL, settings TEXT NOT NULL, geometry TEXT NOT NULL,
    created REAL NOT NULL, updated REAL NOT NULL,
    frames INTEGER NOT NULL DEFAULT 0, finished INTEGER NOT NULL DEFAULT 0, failed INTEGER NOT NULL DEFAULT 0,
    in_use INTEGER NOT NULL DEFAULT 0, place TEXT NOT NULL DEFAULT '{}', refinement TEXT
);
"""
MIGRATIONS = {
    2: "ALTER TABLE sessions ADD COLUMN place TEXT NOT NULL DEFAULT '{}'; ALTER TABLE sessions ADD refinement TEXT;"
}
DELETED_SUFFIX = ".deleted"


class Catalog:
    """Blocking, and safe to call from any thread. Only one can be open on a directory."""

    def __init__(self, directory: Path) -> None:
        self._folders = directory / "sessions"
        self._lock = threading.Lock()
        path = directory / "catalog.sqlite"
        with ExitStack() as opened:
            try:
                directory.mkdir(mode=0o700, parents=True, exist_ok=True)
                opened.enter_context(FileLock(directory / "lock", timeout=0, thread_local=False))
                self._folders.mkdir(exist_ok=True)
                if not path.exists():
                    create_database(path, SCHEMA)
                    sync(directory.absolute().parent)
                self._connection = upgrade(open_alone(path), MIGRATIONS)
            except Timeout as error:
                message = f"the data directory {directory} is in use by another sblmri server: stop it, or use another"
                raise StartupError(message) from error
            except (OSError, sqlite3.Error) as error:
                raise StartupError(f"cannot use the data directory {directory}: {error}") from error
            opened.callback(self._connection.close)
            self._opened = opened.pop_all()

    def close(self) -> None:
        with self._lock:
            self._opened.close()

    def store(self, record: SessionRecord) -> SessionStore:
        return SessionStore(self._folders / record.id, record.settings)

    def load(self) -> list[SessionRecord]:
        """Every session, oldest first, with true counts even after a crash."""
        for folder in self._folders.glob(f"*{DELETED_SUFFIX}"):
            self._finish_removal(folder)
        columns = "id, name, settings, geometry, place, refinement, created, updated, frames, finished, failed, in_use"
        records = []
        for row in self._connection.execute(f"SELECT {columns} FROM sessions ORDER BY rowid").fetchall():
            session_id, name, settings, geometry, place, refinement, *numbers, in_use = row
            if not (self._folders / session_id).is_dir():
                continue
            record = SessionRecord(
                session_id,
                name,
                Settings(**_fields(settings)),
                Geometry(**_fields(geometry)),
                *numbers,
                **_fields(place),
            )
            record.refinement = refinement and Refinement.model_validate_json(refinement)
            try:
                if in_use:
                    self._recount(record)
            except (sqlite3.Error, StorageFullError):
                logger.exception("a session cannot be read, and is left as it is", extra={"session": session_id})
            else:
                records.append(record)
        return records

    def add(self, record: SessionRecord) -> None:
        folder = self._folders / record.id
        place = {name: getattr(record, name) for name in PLACE_FIELDS}
        described = [json.dumps(each) for each in (asdict(record.settings), record.geometry.to_json(), place)]
        try:
            with refusing_when_full():
                self.store(record).create()
            self._write(
                "INSERT INTO sessions (id, name, settings, geometry, place, created, updated) VALUES (?,?,?,?,?,?,?)",
                (record.id, record.name, *described, record.created, record.updated),
            )
        except StorageFullError:
            shutil.rmtree(folder, ignore_errors=True)
            raise

    def mark(self, record: SessionRecord, *, in_use: bool) -> None:
        """Save the counts. A session must be marked in use before anything is added to it."""
        self._write(
            "UPDATE sessions SET updated = ?, frames = ?, finished = ?, failed = ?, in_use = ? WHERE id = ?",
            (record.updated, record.frames, record.finished, record.failed, in_use, record.id),
        )

    def note_geometry(self, session_id: str, geometry: Geometry) -> None:
        self._write("UPDATE sessions SET geometry = ? WHERE id = ?", (json.dumps(geometry.to_json()), session_id))

    def note_refinement(self, session_id: str, refinement: Refinement) -> None:
        self._write("UPDATE sessions SET refinement = ? WHERE id = ?", (refinement.model_dump_json(), session_id))

    def remove(self, session_id: str) -> None:
        """The rename is the deletion. It needs no free space, so that a full disk can be emptied."""
        with refusing_when_full():
            folder = (self._folders / session_id).rename(self._folders / f"{session_id}{DELETED_SUFFIX}")
            sync(self._folders)
        self._finish_removal(folder)

    def _finish_removal(self, folder: Path) -> None:
        for file in folder.iterdir():
            file.unlink(missing_ok=True)
        with suppress(StorageFullError):
            self._write("DELETE FROM sessions WHERE id = ?", (folder.stem,))
            folder.rmdir()

    def _recount(self, record: SessionRecord) -> None:
        record.frames, record.finished, record.failed, arrived = self.store(record).count()
        record.updated = arrived or record.updated
        if record.finished == record.frames:
            with suppress(StorageFullError):
                self.mark(record, in_use=False)

    def _write(self, statement: str, values: tuple[Any, ...]) -> None:
        with self._lock, refusing_when_full(), self._connection:
            self._connection.execute(statement, values)


def _fields(text: str) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in json.loads(text).items()}
