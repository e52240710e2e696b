"""Verifying a data directory without changing what it holds. A server may be running on it."""

import itertools
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from sblmri_service.errors import NotFoundError, StartupError
from sblmri_service.store import layout
from sblmri_service.store.catalog import listed_records, read_catalog
from sblmri_service.store.checkpoints import checkpoint_is_damaged
from sblmri_service.store.damage import DamagedError, naming_damage
from sblmri_service.store.database import check_structure, open_to_read
from sblmri_service.store.migration import is_of_older_format, upgraded
from sblmri_service.store.records import SessionRecord
from sblmri_service.store.recovery import record_in_folder
from sblmri_service.store.results import ResultStore
from sblmri_service.store.session import SessionStore

Progress = Callable[[list[SessionRecord]], Iterable[SessionRecord]]
"""Is given the sessions before they are worked through, and gives them back, perhaps with a progress bar."""


@dataclass
class Report:
    """`faults` are those of the directory as a whole, and `damage` is by session. `notes` need nothing done."""

    sessions: dict[str, SessionRecord] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    damage: dict[str, list[DamagedError]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def is_sound(self) -> bool:
        return not (self.faults or self.damage)


def check(directory: Path, progress: Progress = iter) -> Report:
    report = check_catalog(directory)
    unchecked = 0
    for record in progress(list(report.sessions.values())):
        store = SessionStore(directory / layout.SESSIONS / record.id, record.settings)
        store.promised, store.promised_jobs = {"frame": record.frames, "result": record.finished}, record.jobs
        if older := [path for path in store.folder.glob("*.sqlite") if is_of_older_format(path)]:
            unchecked += 1
            found = [error for path in older if (error := _broken(path))]
        else:
            found = session_damage(store)
            with suppress(DamagedError, NotFoundError):
                record.frames = max(record.frames, store.count_entries("frame"))
        if found:
            report.damage[record.id] = found
    if unchecked:
        report.notes.append(
            f"{unchecked} sessions are yet to be migrated, and have no checksums: only their structure was checked"
        )
    if report.damage and is_in_use(directory):
        _drop_what_the_server_changed(directory, report)
    return report


def check_catalog(directory: Path) -> Report:
    """The sessions that the catalog and the folders know of, and where the two disagree."""
    require_store(directory)
    report, path, in_use = Report(), directory / layout.CATALOG, is_in_use(directory)
    folders = layout.session_folders(directory)
    try:
        if not path.exists():
            raise DamagedError("it is missing", series=path.stem)
        report.sessions = _listed(directory)
    except DamagedError as error:
        report.faults.append(f"the catalog is damaged: {error.cause}")
    is_listed = not report.faults
    for folder in folders:
        if folder.name in report.sessions or (in_use and is_listed):
            continue
        if (found := record_in_folder(folder)) is None:
            report.notes.append(f"{folder.relative_to(directory)} was left half made, and goes at the next start")
        else:
            report.sessions[folder.name] = found
            if is_listed:
                report.faults.append(f"the session {folder.name} is not in the catalog")
    for leftover in () if in_use else layout.leftovers(directory):
        report.notes.append(f"{leftover.relative_to(directory)} was left by a crash, and goes at the next start")
    for kept in sorted(directory.glob(f"**/*.sqlite{layout.DAMAGED_SUFFIX}")):
        report.notes.append(f"{kept.relative_to(directory)} is a broken database that was replaced, and may be deleted")
    return report


def session_damage(store: SessionStore) -> list[DamagedError]:
    """Read all that a session has, and return what is wrong with it, in order."""
    if not store.folder.is_dir():
        store.damage.note(DamagedError("the session's folder is missing"))
        return list(store.damage)
    for series in store, *(store.jobs[kind] for kind in store.promised_jobs):
        if series.path.exists() and (error := _broken(series.path)):
            store.damage.note(error)
        _read_everything(series)
    if checkpoint_is_damaged(store.folder):
        store.damage.note(DamagedError("it does not match its checksum", "checkpoint"))
    return list(store.damage)


def described(damage: Iterable[DamagedError]) -> Iterator[str]:
    """A line for each, but one for a run of frames that have the same thing wrong."""
    runs = itertools.groupby(enumerate(damage), lambda at: (at[1].series, at[1].kind, at[1].cause, at[1].index - at[0]))
    for _, run in runs:
        first, *others = (error for _, error in run)
        yield f"{first.subject}{f' to {others[-1].index}' if others else ''}: {first.cause}"


def require_store(directory: Path) -> None:
    if not ((directory / layout.CATALOG).exists() or (directory / layout.SESSIONS).is_dir()):
        raise StartupError(f"{directory} is not a data directory of sblmri: it has neither a catalog nor sessions")


def is_in_use(directory: Path) -> bool:
    with suppress(OSError):  # Such as a copy on a read-only disk.
        try:
            with FileLock(directory / layout.LOCK, timeout=0):
                pass
        except Timeout:
            return True
    return False


def _listed(directory: Path) -> dict[str, SessionRecord]:
    """An older catalog is migrated in memory."""
    path = directory / layout.CATALOG
    with naming_damage(path), closing(open_to_read(path)) as stored, closing(sqlite3.connect(":memory:")) as copy:
        check_structure(stored, path)
        stored.backup(copy)
        records = listed_records(read_catalog(upgraded(copy, path)))
    deleted = {path.stem for path in layout.leftovers(directory) if path.suffix == layout.DELETED_SUFFIX}
    return {session_id: record for session_id, record in records.items() if session_id not in deleted}


def _read_everything(series: ResultStore) -> None:
    held = series.is_held
    series.hold()
    try:
        for kind, index in series.entry_names():
            with suppress(DamagedError, NotFoundError):
                series.read_arrays(kind, index)
    finally:
        if not held:
            series.release()


def _broken(path: Path) -> DamagedError | None:
    try:
        with naming_damage(path), closing(open_to_read(path)) as connection:
            check_structure(connection, path)
    except DamagedError as error:
        return error
    except sqlite3.OperationalError:
        if path.exists():
            raise
    return None


def _drop_what_the_server_changed(directory: Path, report: Report) -> None:
    """A session that was deleted during the check, or a series that was begun again, is not damaged."""
    with suppress(DamagedError, sqlite3.Error):
        now = _listed(directory)
        for session_id, found in list(report.damage.items()):
            changed = changed_jobs(report.sessions[session_id], now)
            report.damage[session_id] = [error for error in found if session_id in now and error.series not in changed]
        report.damage = {session_id: found for session_id, found in report.damage.items() if found}


def changed_jobs(earlier: SessionRecord, now: Mapping[str, SessionRecord]) -> set[str]:
    """The kinds of a session's jobs that have since been asked for anew, so that their series may be another."""
    jobs = now[earlier.id].jobs if earlier.id in now else {}
    return {
        kind
        for kind, job in earlier.jobs.items()
        if kind not in jobs
        or (jobs[kind].frames, jobs[kind].options) != (job.frames, job.options)
        or jobs[kind].finished < job.finished
    }
