"""A consistent copy of a data directory, made while a server may be writing to it.

Everything is copied after whatever points to it has been: the catalog first, and in each session the checkpoint, then
the databases, then the bulk file, which only grows. So the copy is what a crash could have left, at the worst.
"""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from sblmri_service.errors import StartupError
from sblmri_service.store import bulk, checkpoints, layout
from sblmri_service.store.check import Progress, Report, changed_jobs, check, check_catalog, require_store
from sblmri_service.store.damage import LIVE, DamagedError, naming_damage
from sblmri_service.store.database import FORMAT_VERSION, format_of, open_database, open_to_read, remove_database, sync
from sblmri_service.store.entries import delete_entry
from sblmri_service.store.records import JOB_KINDS

_IN_ORDER = (checkpoints.FILE_NAME, *(f"{series}.sqlite" for series in (*JOB_KINDS, LIVE)), bulk.FILE_NAME)


def back_up(directory: Path, destination: Path, progress: Progress = iter) -> Report:
    """Returns the check of the copy, which has every frame that was acknowledged before the call.

    It keeps the source's format, and appears whole or not at all. Sign-ins and uploaded files are left out.
    """
    require_store(directory)
    destination = destination.resolve()
    if destination.is_relative_to(directory.resolve()):
        raise StartupError(f"the copy cannot lie inside the data directory {directory}")
    if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
        raise StartupError(f"{destination} is in the way: a copy goes to a new or empty folder")
    if os.path.ismount(destination):
        raise StartupError(f"{destination} is a mount point: name a new folder inside it")
    draft = destination.with_name(f"{destination.name}{layout.DRAFT_SUFFIX}")
    try:
        draft.mkdir(mode=0o700, parents=True)
    except FileExistsError:
        raise StartupError(f"{draft} is another backup's, which is running or was cut short: remove it") from None
    try:
        _copy_store(directory, draft, progress)
        with suppress(FileNotFoundError):
            destination.rmdir()
        draft.rename(destination)
        sync(destination.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return check(destination, progress)


def _copy_store(directory: Path, copy: Path, progress: Progress) -> None:
    (copy / layout.SESSIONS).mkdir()
    _copy_file(directory / layout.CATALOG, copy / layout.CATALOG)
    listed = check_catalog(copy)
    source = check_catalog(directory)
    # Sessions that the catalog has lost are copied too, but not those that were made since it was.
    records = listed.sessions | (source.sessions if source.faults else {})
    for record in progress(list(records.values())):
        folder, target = (root / layout.SESSIONS / record.id for root in (directory, copy))
        target.mkdir()
        for name in _IN_ORDER:
            _copy_file(folder / name, target / name)
        sync(target)
    now = check_catalog(directory).sessions
    for record in listed.sessions.values():
        if record.id not in now:
            shutil.rmtree(copy / layout.SESSIONS / record.id)
        for kind in changed_jobs(record, now):
            remove_database(copy / layout.SESSIONS / record.id / f"{kind}.sqlite")
    if not listed.faults:
        with closing(open_database(copy / layout.CATALOG)) as catalog, catalog:
            for record in listed.sessions.values():
                _settle(catalog, record.id, changed_jobs(record, now), is_gone=record.id not in now)
    sync(copy / layout.SESSIONS)
    sync(copy)


def _settle(catalog: sqlite3.Connection, session_id: str, jobs: set[str], *, is_gone: bool) -> None:
    """Take out of the copied catalog what the server deleted or began again meanwhile."""
    if format_of(catalog) == FORMAT_VERSION:
        for kind in [*jobs, *("session", "counts") * is_gone]:
            delete_entry(catalog, kind, session_id)
        return
    catalog.execute("UPDATE sessions SET in_use = 1 WHERE id = ?", (session_id,))  # So that it is counted again.
    if jobs:
        catalog.execute("UPDATE sessions SET refinement = NULL WHERE id = ?", (session_id,))
    if is_gone:
        catalog.execute("DELETE FROM sessions WHERE id = ?", (session_id,))


def _copy_file(path: Path, target: Path) -> None:
    """A file that is absent, or goes meanwhile, is left out. A broken database is copied byte for byte."""
    try:
        if path.suffix != ".sqlite" or not _copy_database(path, target):
            shutil.copyfile(path, target)
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{path}-wal", f"{target}-wal")
        sync(target)
    except (FileNotFoundError, sqlite3.OperationalError) as error:
        if path.exists():
            raise StartupError(f"cannot copy {path}: {error}") from error


def _copy_database(path: Path, target: Path) -> bool:
    """SQLite copies one moment of it, log included, and holds up no writer."""
    try:
        with naming_damage(path), closing(open_to_read(path)) as source, closing(sqlite3.connect(target)) as copy:
            source.backup(copy)
    except DamagedError:
        remove_database(target)
        return False
    return True
