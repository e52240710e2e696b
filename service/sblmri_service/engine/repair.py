"""Rebuilding what is damaged from what is not: live results by replay, and a job's series by doing the job again."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from sblmri import Result, Settings
from sblmri.data.stamp import Stamp
from sblmri_service.engine.lag import Shortcut
from sblmri_service.engine.outcome import pictures_of, summary_of
from sblmri_service.engine.replay import solved_again, stamps_of
from sblmri_service.store import checkpoints
from sblmri_service.store.arrays import has_checksum
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.check import Progress, Report, check_catalog, session_damage
from sblmri_service.store.damage import LIVE, DamagedError
from sblmri_service.store.records import JOB_KINDS, FrameResult, Job, JobKind, SessionRecord
from sblmri_service.store.recovery import salvage
from sblmri_service.store.session import SessionStore

SOLVED_AGAIN = "This result was damaged on the server's disk, and was solved again. It may differ from the first."


def repair(directory: Path, progress: Progress = iter) -> tuple[Report, Report]:
    """What was wrong, and what still is. No server may be running."""
    before, after = check_catalog(directory), Report()
    with closing(Catalog(directory)) as catalog:
        before.sessions = {record.id: record for record in catalog.load()}
        for record in progress(list(before.sessions.values())):
            store = catalog.store(record)
            if found := session_damage(store):
                before.damage[record.id] = found
            if not store.folder.is_dir():
                catalog.remove(record.id)
                after.notes.append(f"the session {record.id} has no folder, and was taken out of the catalog")
            elif store.damage.of_file():
                salvage(store.path)
    with closing(Catalog(directory)) as catalog:  # It counts the salvaged sessions again.
        after.sessions = {record.id: record for record in catalog.load()}
        for record in progress([record for record in after.sessions.values() if record.id in before.damage]):
            if left := _repair_session(catalog, record, after.notes):
                after.damage[record.id] = left
    return before, after


def mend_stored(
    folder: Path, settings: Settings, promised: Mapping[str, int], jobs: Mapping[JobKind, Job]
) -> list[DamagedError]:
    """`mend`, for another process."""
    store = SessionStore(folder, settings)
    store.promised, store.promised_jobs = dict(promised), jobs
    return mend(store)


def mend(store: SessionStore) -> list[DamagedError]:
    """Read the whole session, solve its damaged live results again, and return the damage that is left."""
    found = session_damage(store)
    if any(error.kind == "checkpoint" for error in found):
        (store.folder / checkpoints.FILE_NAME).unlink(missing_ok=True)
        store.damage.forget(LIVE, "checkpoint")
    indices = {error.index for error in found if (error.series, error.kind) == (LIVE, "result")}
    if indices and not store.damage.of_file():
        with suppress(DamagedError):
            shortcuts = {t: each for each in itertools.starmap(Shortcut, store.read_shortcuts()) for t in each.frames}
            # Frames that were solved as one share their stored pictures, so all of them are written anew.
            indices.update(*(shortcuts[index].frames for index in indices & shortcuts.keys()))
            stamps = stamps_of(store, max(indices) + 1)
            for index, result in solved_again(store, indices):
                shortcut = shortcuts.get(index) or Shortcut.none(index, store.settings)
                _replace_result(store, index, result, stamps[index], shortcut)
    return list(store.damage)


def jobs_to_redo(damage: Collection[DamagedError]) -> list[JobKind]:
    """A damaged series is made again only from sound frames: otherwise what is left of it is the better."""
    if any(error.series == LIVE and error.kind in ("frame", "file") for error in damage):
        return []
    return [kind for kind in JOB_KINDS if any(error.series == kind for error in damage)]


def _repair_session(catalog: Catalog, record: SessionRecord, notes: list[str]) -> list[DamagedError]:
    store = catalog.store(record)
    for kind in jobs_to_redo(mend(store)):
        again = {"status": "queued", "finished": 0, "error": None, "report": {}}
        record.jobs[kind] = record.jobs[kind].model_copy(update=again)
        catalog.note_job(record.id, kind, record.jobs[kind])
        store.jobs[kind].discard()
        notes.append(f"the {kind} series of the session {record.id} is made again when the server starts")
    for series in store.jobs.values():
        if store.damage.of_file(series.series) and series.path.exists():
            salvage(series.path)
            store.damage.forget(series.series)
            session_damage(store)
    catalog.recount(record)
    if queued := record.frames - record.finished:
        notes.append(f"{queued} frames of the session {record.id} are solved when the server starts")
    return list(store.damage)


def _replace_result(store: SessionStore, index: int, result: Result, stamp: Stamp, shortcut: Shortcut) -> None:
    """If the pictures are the very ones that were stored, which their checksums tell, its figures stay too."""
    try:
        frame = store.read_frame(index)
    except DamagedError:
        return
    summary, pictures = summary_of(index, result, 0, frame, stamp), pictures_of(result)
    fields, warnings = shortcut.told(index, store.settings)
    fields |= {"seconds": None, "warnings": [*summary.warnings, *warnings, SOLVED_AGAIN]}
    summary = summary.model_copy(update=fields)
    with suppress(DamagedError):
        facts, checksums = store.read_entry("result", index)
        if all(has_checksum(picture, checksums.get(name)) for name, picture in pictures.items()):
            summary = FrameResult.model_validate(facts)
            pictures |= _sound_pictures(store, index, checksums.keys() - pictures.keys())
    if summary.hook and "mask" not in pictures:
        summary.hook.has_mask = False
    store.write_result(summary, pictures, durable=True)


def _sound_pictures(store: SessionStore, index: int, names: Iterable[str]) -> dict[str, np.ndarray]:
    found = {}
    for name in names:
        with suppress(DamagedError):
            found[name] = store.read_array(index, name)
    return found
