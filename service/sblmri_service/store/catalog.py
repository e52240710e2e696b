"""The data directory: its lock, and the list of its sessions.

The catalog is an index. Each session's folder holds a copy of what it says, so that either can restore the other.
"""

import logging
import shutil
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sblmri.data.geometry import Geometry
from sblmri_service.errors import RefusalError, StartupError, StorageFullError
from sblmri_service.store import entries, layout
from sblmri_service.store.damage import DamagedError, naming_damage
from sblmri_service.store.database import (
    FORMAT_VERSION,
    check_structure,
    create_database,
    format_of,
    open_alone,
    refusing_when_full,
    remove_database,
    sync,
)
from sblmri_service.store.entries import delete_entry, read_entries, write_entry
from sblmri_service.store.migration import upgraded
from sblmri_service.store.records import JOB_KINDS, Job, JobKind, SessionRecord
from sblmri_service.store.recovery import SALVAGED, finish_salvage, record_in_folder, salvage
from sblmri_service.store.session import SessionStore

logger = logging.getLogger(__name__)

COUNTS = ("updated", "frames", "finished", "failed")


class Catalog:
    """Blocking, and safe to call from any thread. Only one can be open on a directory.

    Under a session's id it has the entries "session", "counts" and one for each job, and under a scan's id "scan".
    The counts are kept so that a start need not open every session. They are believed only if the session was not in
    use, and its database still has the size and time that it had then.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._folders = directory / layout.SESSIONS
        self._path = directory / layout.CATALOG
        self._lock = threading.Lock()
        self._records: dict[str, SessionRecord] = {}
        self._stores: dict[str, SessionStore] = {}
        self._scans: dict[str, dict[str, Any]] = {}
        with ExitStack() as opened:
            try:
                directory.mkdir(mode=0o700, parents=True, exist_ok=True)
                opened.enter_context(FileLock(directory / layout.LOCK, timeout=0, thread_local=False))
                self._folders.mkdir(exist_ok=True)
                self._connection = self._open_or_rebuild()
            except Timeout as error:
                message = f"the data directory {directory} is in use by another sblmri server: stop it, or use another"
                raise StartupError(message) from error
            except (OSError, sqlite3.Error, DamagedError) as error:
                raise StartupError(f"cannot use the data directory {directory}: {error}") from error
            opened.callback(self._connection.close)
            self._opened = opened.pop_all()

    def close(self) -> None:
        with self._lock:
            self._opened.close()

    def store(self, record: SessionRecord) -> SessionStore:
        if record.id not in self._stores:
            store = self._stores[record.id] = SessionStore(self._folders / record.id, record.settings)
            store.promised, store.promised_jobs = {"frame": record.frames, "result": record.finished}, record.jobs
        return self._stores[record.id]

    def load(self) -> list[SessionRecord]:
        """Every session, oldest first, with true counts even after a crash. A damaged one is listed too."""
        self._sweep()
        known = read_catalog(self._connection)
        self._scans = known["scan"]
        for session_id, record in listed_records(known).items():
            self._records[session_id] = record
            counts = known["counts"].get(session_id, {})
            if known[SALVAGED]:
                self._take_copies(record)
            if known[SALVAGED] or counts.get("file") != layout.fingerprint(self.store(record).path):
                self._reconcile(record, counts_are_known=not counts.get("in_use", True))
        for folder in layout.session_folders(self.directory):
            if folder.name not in self._records:
                self._adopt(folder)
        if known[SALVAGED]:
            with suppress(StorageFullError), self._writing() as connection:
                delete_entry(connection, SALVAGED, 0)
        for scan_id in self._scans.keys() - {record.scan for record in self._records.values()}:
            self.forget_scan(scan_id)
        return sorted(self._records.values(), key=lambda record: record.created)

    def add(self, record: SessionRecord) -> None:
        store = self.store(record)
        try:
            with refusing_when_full():
                store.create(self._copies(record))
            with self._writing() as connection:
                write_entry(connection, "session", record.id, record.description())
                write_entry(connection, "counts", record.id, self._counts(record, in_use=False))
        except StorageFullError:
            del self._stores[record.id]
            shutil.rmtree(store.folder, ignore_errors=True)
            raise
        self._records[record.id] = record

    def mark(self, record: SessionRecord, *, in_use: bool) -> None:
        """Save the counts. A session must be marked in use before anything is added to it."""
        with self._writing() as connection:
            write_entry(connection, "counts", record.id, self._counts(record, in_use=in_use))

    def recount(self, record: SessionRecord) -> None:
        """Of a session that is not in use."""
        self._reconcile(record, counts_are_known=True)

    def note_geometry(self, session_id: str, geometry: Geometry) -> None:
        self.describe(replace(self._records[session_id], geometry=geometry))

    def describe(self, record: SessionRecord) -> None:
        """Save a change to a session's name, geometry, place or cycle."""
        with self._writing() as connection:
            write_entry(connection, "session", record.id, record.description())
        with suppress(RefusalError):  # A copy that is out of date is renewed when the session is next counted.
            self.store(record).keep_copy("session", record.description())

    def note_job(self, session_id: str, kind: JobKind, job: Job) -> None:
        with self._writing() as connection:
            write_entry(connection, kind, session_id, job.model_dump(mode="json"))
        if not job.is_active:
            with suppress(RefusalError):
                self._stores[session_id].jobs[kind].keep_job(job)

    def origin(self, scan_id: str) -> dict[str, Any]:
        """How a scan was made, as `note_scan` was last told. From memory."""
        return self._scans.get(scan_id, {}).get("origin", {})

    def note_scan(self, scan_id: str, origin: Mapping[str, Any]) -> None:
        """It may come before the scan's first session, and goes with its last."""
        noted = {"origin": dict(origin), "noted": time.time()}
        with self._writing() as connection:
            write_entry(connection, "scan", scan_id, noted)
        self._scans[scan_id] = noted
        for record in self._sessions_of(scan_id)[:1]:
            with suppress(RefusalError):
                self.store(record).keep_copy("scan", noted)

    def forget_scan(self, scan_id: str) -> None:
        if self._scans.pop(scan_id, None) is not None:
            with suppress(StorageFullError, DamagedError), self._writing() as connection:
                delete_entry(connection, "scan", scan_id)

    def remove(self, session_id: str) -> None:
        """The rename is the deletion. It reads nothing and needs no free space, so that any session can go."""
        folder = self._folders / f"{session_id}{layout.DELETED_SUFFIX}"
        with refusing_when_full():
            try:
                (self._folders / session_id).rename(folder)
            except FileNotFoundError:
                folder.mkdir(exist_ok=True)
            sync(self._folders)
        self._stores.pop(session_id, None)
        self._finish_removal(folder)
        if (record := self._records.pop(session_id, None)) and not self._sessions_of(record.scan):
            self.forget_scan(record.scan)

    def _sessions_of(self, scan_id: str) -> list[SessionRecord]:
        return [record for record in list(self._records.values()) if record.scan == scan_id]

    def _copies(self, record: SessionRecord) -> dict[str, dict[str, Any]]:
        scan = self._scans.get(record.scan)
        return {"session": record.description()} | ({"scan": scan} if scan else {})

    def _counts(self, record: SessionRecord, *, in_use: bool) -> dict[str, Any]:
        counts = {name: getattr(record, name) for name in COUNTS} | {"in_use": in_use}
        return counts if in_use else counts | {"file": layout.fingerprint(self.store(record).path)}

    def _open_or_rebuild(self) -> sqlite3.Connection:
        finish_salvage(self._path)
        if not self._path.exists():
            if layout.session_folders(self.directory):
                logger.warning("the catalog is missing, and is rebuilt from the sessions' folders")
            remove_database(self._path)
            with create_database(self._path, entries.SCHEMA):
                pass
            sync(self.directory.absolute().parent)
        try:
            return self._open()
        except DamagedError as error:
            logger.warning(
                "the catalog is damaged, and is rebuilt from the sessions' folders", extra={"cause": error.cause}
            )
            salvage(self._path)
            return self._open()

    def _open(self) -> sqlite3.Connection:
        with naming_damage(self._path), ExitStack() as failing:
            connection = open_alone(self._path)
            failing.callback(connection.close)
            check_structure(connection, self._path)
            if format_of(connection) < FORMAT_VERSION:
                logger.warning("the store is migrated to a newer format, which reads each of its arrays once")
            read_catalog(upgraded(connection, self._path))
            failing.pop_all()
        return connection

    def _sweep(self) -> None:
        for path in self._folders.glob(f"*/*{layout.SALVAGED_SUFFIX}"):
            finish_salvage(path.with_suffix(".sqlite"))
        for path in layout.leftovers(self.directory):
            with suppress(OSError):
                self._finish_removal(path) if path.suffix == layout.DELETED_SUFFIX else path.unlink()

    def _finish_removal(self, folder: Path) -> None:
        """The empty folder stays for as long as the catalog lists the session, to say that it is not merely lost."""
        for path in folder.iterdir():
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)
        with suppress(StorageFullError, DamagedError):
            with self._writing() as connection:
                for kind in ("session", "counts", *JOB_KINDS):
                    delete_entry(connection, kind, folder.stem)
            folder.rmdir()

    def _reconcile(self, record: SessionRecord, *, counts_are_known: bool) -> None:
        """Count the session's frames and results, which also migrates it, and renew its copies if need be."""
        store = self.store(record)
        if not store.folder.is_dir():
            store.damage.note(DamagedError("the session's folder is missing"))
        try:
            frames, record.finished, record.failed, arrived = store.count()
            record.frames, record.updated = max(frames, record.frames), max(arrived or 0, record.updated)
            store.promised = {"frame": record.frames, "result": record.finished}
            counts_are_known = True
            for kind, facts in self._copies(record).items():
                if store.read_copy(kind) != facts:
                    store.keep_copy(kind, facts)
            for kind, job in record.jobs.items():
                if not job.is_active and store.jobs[kind].read_job() != job:
                    with suppress(DamagedError):
                        store.jobs[kind].keep_job(job)
            self.mark(record, in_use=record.finished < record.frames)
        except DamagedError:
            pass  # The store has noted and logged it.
        except (StorageFullError, sqlite3.Error, OSError) as error:
            logger.warning("a session cannot be brought up to date", extra={"session": record.id, "cause": str(error)})
            if not counts_are_known:
                store.damage.note(DamagedError(f"it could not be opened when the server started ({error})"))

    def _adopt(self, folder: Path) -> None:
        """List a folder that the catalog does not know, or remove it if nothing was ever stored in it."""
        if (record := record_in_folder(folder)) is None:
            shutil.rmtree(folder, ignore_errors=True)
            return
        logger.warning("a session was not in the catalog, and is listed again", extra={"session": record.id})
        self._records[record.id] = record
        self._take_copies(record)
        self._reconcile(record, counts_are_known=False)

    def _take_copies(self, record: SessionRecord) -> None:
        """Enter the session in the catalog, with what its folder knows of its jobs and scan and the catalog lacks."""
        store = self.store(record)
        with suppress(StorageFullError, sqlite3.Error, OSError):
            for kind, series in store.jobs.items():
                if kind not in record.jobs and (job := series.read_job()):
                    record.jobs[kind] = job
            scan = store.read_copy("scan")
            if scan and scan["noted"] > self._scans.get(record.scan, {}).get("noted", 0):
                self._scans[record.scan] = scan
        with suppress(StorageFullError), self._writing() as connection:
            write_entry(connection, "session", record.id, record.description())
            for kind, job in record.jobs.items():
                write_entry(connection, kind, record.id, job.model_dump(mode="json"))
            if record.scan in self._scans:
                write_entry(connection, "scan", record.scan, self._scans[record.scan])

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._lock, refusing_when_full(), naming_damage(self._path), self._connection:
            yield self._connection


def read_catalog(connection: sqlite3.Connection) -> dict[str, dict[str, dict[str, Any]]]:
    """Every entry's facts, by kind and id. Raises if any is damaged."""
    known = {}
    for kind in ("session", "counts", "scan", SALVAGED, *JOB_KINDS):
        known[kind] = {key: entry.facts for key, entry in read_entries(connection, kind) if entry}
    if sum(map(len, known.values())) != connection.execute("SELECT count(*) FROM entries").fetchone()[0]:
        raise DamagedError("a record does not match its checksum", series="catalog")
    return known


def listed_records(known: Mapping[str, Mapping[str, dict[str, Any]]]) -> dict[str, SessionRecord]:
    """The sessions of a catalog that has been read."""
    records = {}
    for session_id, description in known["session"].items():
        record = records[session_id] = SessionRecord.described(session_id, description)
        for name in COUNTS if session_id in known["counts"] else ():
            setattr(record, name, known["counts"][session_id][name])
        record.jobs |= {kind: Job(**known[kind][session_id]) for kind in JOB_KINDS if session_id in known[kind]}
    return records
