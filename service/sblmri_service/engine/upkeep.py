"""Looking after the store while the server runs: the disk's room, what may be deleted, and damage that was met."""

import asyncio
import logging
import math
import shutil
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from pathlib import Path

from prometheus_client import Gauge

from sblmri_service.engine.context import Context
from sblmri_service.engine.disk import DiskStatus, Forecast, readable
from sblmri_service.engine.repair import jobs_to_redo, mend_stored
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import NotFoundError
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.damage import LIVE
from sblmri_service.store.layout import size_of
from sblmri_service.store.records import JobKind

logger = logging.getLogger(__name__)

LOOK_SECONDS = 1.0
REMINDER_SECONDS = 300
SECONDS_PER_DAY = 86400
FED_BY_THE_SERVER = ("file", "rerun")
"""The sources of scans that will surely go on. A sender that has fallen silent may never come back."""


class Upkeep:
    """`delete` removes a session, and `redo_job` makes one of its series again from the start."""

    def __init__(
        self,
        timelines: Mapping[str, Timeline],
        catalog: Catalog,
        context: Context,
        delete: Callable[[str], Awaitable[None]],
        redo_job: Callable[[str, JobKind], Awaitable[object]],
    ) -> None:
        self._timelines = timelines
        self._catalog = catalog
        self._context = context
        self._config = context.config
        self._delete = delete
        self._redo_job = redo_job
        self._forecast = Forecast(self._config.max_store_bytes)
        self._sizes: dict[str, tuple[object, int]] = {}
        self._examined: dict[str, set[tuple[str, str, int]]] = {}
        self._logged: dict[str, float] = {}
        usage = shutil.disk_usage(self._config.data_dir)
        self.disk = DiskStatus(free_bytes=usage.free, total_bytes=usage.total)
        gauges: dict[str, tuple[str, Callable[[], float]]] = {
            "disk_free_bytes": ("Room on the data directory's disk.", lambda: self.disk.free_bytes),
            "disk_seconds_left": ("Until the disk is full, at the last minute's rate.", self._seconds_left),
            "store_bytes": ("What the sessions take on the disk.", lambda: self.disk.store_bytes),
            "damaged_sessions": ("Sessions in which damage was met, and not made good.", self._count_damaged),
        }
        for name, (text, function) in gauges.items():
            Gauge(f"sblmri_{name}", text, registry=context.metrics.registry).set_function(function)

    @property
    def warnings(self) -> list[str]:
        """What an operator must know. Anyone may read these, so they name no session."""
        found = list(self._room_warnings().values())
        if count := self._count_damaged():
            sessions = "1 session has" if count == 1 else f"{count} sessions have"
            found.append(f"{sessions} damaged data on the server's disk: the log and `sblmri store check` name it.")
        return found

    async def run(self) -> None:
        """Rebuilding can take long, and the disk must be watched meanwhile."""
        async with asyncio.TaskGroup() as chores:
            for chore in self._keep_room, self._mend:
                chores.create_task(self._again_and_again(chore))

    async def _again_and_again(self, chore: Callable[[], Awaitable[None]]) -> None:
        while True:
            try:
                await chore()
            except Exception:
                logger.exception("looking after the store failed")
            await asyncio.sleep(min(LOOK_SECONDS, self._config.idle_seconds))

    async def _keep_room(self) -> None:
        for session_id in self._expired():
            await self._remove([session_id], "retention_days")
        await self._measure()
        for sessions in self._over_the_cap():
            if all(map(self._is_finished, sessions)):  # Work may have come while the last one was being removed.
                await self._remove([timeline.record.id for timeline in sessions], "max_store_bytes")
                await self._measure()
        warnings, now = self._room_warnings(), time.monotonic()
        for subject, warning in warnings.items():
            if now - self._logged.get(subject, -math.inf) >= REMINDER_SECONDS:
                self._logged[subject] = now
                logger.warning(warning, extra=self.disk.model_dump())

    async def _remove(self, session_ids: list[str], setting: str) -> None:
        for session_id in session_ids:
            with suppress(NotFoundError):
                await self._delete(session_id)
                logger.info(f"a session was deleted to keep to {setting}", extra={"session": session_id})

    async def _measure(self) -> None:
        """Only sessions that may have changed are looked at, so that thousands of stored ones cost nothing."""
        states = {session_id: _state(timeline) for session_id, timeline in self._timelines.items()}
        stale = {
            session_id: self._timelines[session_id].store.folder
            for session_id, state in states.items()
            if state is None or self._sizes.get(session_id, (None, 0))[0] != state
        }
        sizes, free, total = await self._context.reading.run(_sizes_and_room, stale, self._config.data_dir)
        self._sizes = {
            session_id: (state, sizes[session_id] if session_id in sizes else self._sizes[session_id][1])
            for session_id, state in states.items()
        }
        self.disk = self._forecast.after(time.monotonic(), free, total, sum(size for _, size in self._sizes.values()))

    def _expired(self) -> list[str]:
        if self._config.retention_days is None:
            return []
        oldest = time.time() - self._config.retention_days * SECONDS_PER_DAY
        return [key for key, each in self._timelines.items() if each.record.updated < oldest and not _has_queue(each)]

    def _over_the_cap(self) -> list[list[Timeline]]:
        """The oldest finished scans that must go. The newest scan never does: its owner may not have seen it yet."""
        if (excess := self.disk.store_bytes - (self._config.max_store_bytes or math.inf)) <= 0:
            return []
        scans: defaultdict[str, list[Timeline]] = defaultdict(list)
        for timeline in self._timelines.values():
            scans[timeline.record.scan].append(timeline)
        by_age = sorted(scans.values(), key=lambda sessions: max(each.record.updated for each in sessions))
        with_frames = [sessions for sessions in by_age if any(each.record.frames for each in sessions)]
        chosen = []
        for sessions in by_age:
            if excess > 0 and [sessions] != with_frames[-1:] and all(map(self._is_finished, sessions)):
                chosen.append(sessions)
                excess -= sum(self._sizes.get(each.record.id, (None, 0))[1] for each in sessions)
        return chosen

    def _is_finished(self, timeline: Timeline) -> bool:
        record, origin = timeline.record, self._catalog.origin(timeline.record.scan)
        return not (
            time.time() - record.updated < self._config.idle_seconds
            or _has_queue(timeline)
            or any(job.is_active for job in record.jobs.values())
            or (origin.get("status") == "running" and origin.get("source") in FED_BY_THE_SERVER)
        )

    def _room_warnings(self) -> dict[str, str]:
        found = {"disk": self.disk.warning(60 * self._config.disk_warning_minutes)}
        if (cap := self._config.max_store_bytes) and self.disk.store_bytes > cap and not self._over_the_cap():
            size = f"The store takes {readable(self.disk.store_bytes)}, over its cap of {readable(cap)}"
            found["cap"] = f"{size}, since its scans are unfinished or the newest."
        return {subject: warning for subject, warning in found.items() if warning}

    async def _mend(self) -> None:
        """Once a reader has met new damage, go through that whole session, and rebuild what can be."""
        self._examined = {key: names for key, names in self._examined.items() if key in self._timelines}
        for session_id, timeline in [(key, each) for key, each in self._timelines.items() if each.store.damage]:
            store, record = timeline.store, timeline.record
            met = {error.name for error in store.damage}
            if met <= self._examined.get(session_id, set()) or session_id not in self._timelines:
                continue
            if any(job.status == "running" for job in record.jobs.values()):
                continue  # Its series is changing, and it has the background process.
            self._examined[session_id] = met
            left = await self._context.background.run(
                mend_stored, store.folder, record.settings, store.promised, dict(record.jobs)
            )
            if session_id not in self._timelines:
                continue
            for error in left:
                store.damage.note(error)
            for name in (mended := met - {error.name for error in left} - {(LIVE, "file", 0)}):
                store.damage.forget(*name)
            if mended:
                logger.warning("damage was made good", extra={"session": session_id, "count": len(mended)})
            for kind in jobs_to_redo(left):
                await self._redo_job(session_id, kind)
            self._examined[session_id] = {error.name for error in store.damage} & {error.name for error in left}

    def _count_damaged(self) -> int:
        return sum(bool(timeline.store.damage) for timeline in list(self._timelines.values()))

    def _seconds_left(self) -> float:
        return math.inf if self.disk.seconds_left is None else self.disk.seconds_left


def _has_queue(timeline: Timeline) -> bool:
    """The queue of a broken database will never move."""
    return bool(timeline.queued) and not timeline.store.damage.of_file()


def _state(timeline: Timeline) -> object:
    """What changes when a session's size does, or None while it may change at any time."""
    record = timeline.record
    if timeline.store.is_held or any(job.is_active for job in record.jobs.values()):
        return None
    return record.frames, record.finished, list(record.jobs.values())


def _sizes_and_room(folders: Mapping[str, Path], directory: Path) -> tuple[dict[str, int], int, int]:
    usage = shutil.disk_usage(directory)
    return {session_id: size_of(folder) for session_id, folder in folders.items()}, usage.free, usage.total
