"""The queue of refinements. They run one at a time, in the order in which their live frames are finished."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from sblmri.reconstruction.cores import usable_cores
from sblmri.solvers.refine import can_refine
from sblmri_service.engine.context import Context, DiskThreads
from sblmri_service.engine.refinement.process import RefiningProcess
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import ConflictError, StorageFullError
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.records import Refinement

logger = logging.getLogger(__name__)

MOST_DEATHS = 3
"""Of the refining process, with no progress between them, before the job fails."""


class Refiner:
    """The engine calls `ask` and `stop` with the session's lock held."""

    def __init__(self, catalog: Catalog, context: Context) -> None:
        self._catalog = catalog
        self._config = context.config
        self._jobs: dict[str, asyncio.Task[None]] = {}
        self._turn = asyncio.Lock()
        self._process: RefiningProcess | None = None
        self._last_worked = 0.0
        # A thread each, so that a cancelled job's last write or read is over before the next begins.
        self._noting, self._listening = DiskThreads(1, "note"), DiskThreads(1, "listen")

    async def ask(self, timeline: Timeline) -> Refinement:
        """Refine the frames stored so far. What was done for just these frames is kept."""
        record, earlier = timeline.record, timeline.record.refinement
        if not can_refine(record.settings):
            kind = f"the {record.settings.operator} operator and the {record.settings.prior} prior"
            raise ConflictError(f"only k-space under the tracking prior can be refined, and this session has {kind}")
        if not record.frames:
            raise ConflictError("the session has no frames to refine")
        same = earlier if earlier and earlier.frames == record.frames else None
        if same and same.status not in ("stopped", "failed"):
            return same
        asked = Refinement(status="queued", frames=record.frames, finished=same.finished if same else 0)
        await self._replace(timeline, asked)
        return asked

    async def stop(self, timeline: Timeline) -> None:
        await self._cancel(timeline.record.id)
        if (refinement := timeline.record.refinement) and refinement.is_active:
            await self._note(timeline, status="stopped")

    def resume(self, timeline: Timeline) -> None:
        if (refinement := timeline.record.refinement) and refinement.is_active:
            timeline.record.refinement = refinement.model_copy(update={"status": "queued"})
            self._jobs[timeline.record.id] = asyncio.create_task(self._run(timeline, refinement.frames))

    async def _cancel(self, session_id: str) -> None:
        """End the work, and leave the job as it stands in the catalog."""
        if job := self._jobs.pop(session_id, None):
            job.cancel()
            await asyncio.wait([job])

    def give_way(self) -> None:
        """A live frame has come."""
        if self._process is not None and self._turn.locked():
            self._process.give_way()

    async def rest(self) -> None:
        """End a process that has no job, once it has given way or been idle for long."""
        self._jobs = {session_id: job for session_id, job in self._jobs.items() if not job.done()}
        idle = time.monotonic() - self._last_worked >= self._config.idle_seconds
        if not self._jobs and self._process and (idle or self._process.gave_way):
            await self._end_process()

    async def close(self) -> None:
        for session_id in reversed(list(self._jobs)):
            await self._cancel(session_id)
        await self._end_process()
        self._noting.shutdown()
        self._listening.shutdown()

    async def _replace(self, timeline: Timeline, asked: Refinement) -> None:
        await self._cancel(timeline.record.id)
        try:
            await self._noting.run(self._catalog.note_refinement, timeline.record.id, asked)
            timeline.record.refinement = asked
        finally:
            self.resume(timeline)

    async def _run(self, timeline: Timeline, frames: int) -> None:
        while timeline.record.finished - (timeline.unsaved is not None) < frames:
            await timeline.changed(1)
        async with self._turn:
            try:
                await self._note(timeline, status="running")
                ending = await self._follow(timeline, frames)
            except asyncio.CancelledError:
                await self._end_process()
                raise
            except Exception:
                logger.exception("a refinement failed", extra={"session": timeline.record.id})
                await self._end_process()
                ending = {"status": "failed", "error": "an internal error; the server's log has the details"}
            self._last_worked = time.monotonic()
            await self._note(timeline, **ending)

    async def _follow(self, timeline: Timeline, frames: int) -> dict[str, Any]:
        job = {
            "folder": str(timeline.store.folder),
            "settings": asdict(timeline.record.settings),
            "frames": frames,
            "threads": self._config.threads or usable_cores(),
            "scheduler": self._config.scheduler,
        }
        deaths = 0
        while deaths < MOST_DEATHS:
            process = self._process = self._process or RefiningProcess()
            process.send(job)
            while (report := await self._listening.run(process.next_report)) is not None:
                if "status" in report:
                    return report
                deaths = 0 if report["finished"] else deaths
                await self._note(timeline, **report)
            code, deaths = await self._end_process(), deaths + 1
        return {"status": "failed", "error": f"the refining process crashed (exit code {code}), or ran out of memory"}

    async def _end_process(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        return await asyncio.shield(self._listening.run(process.close))

    async def _note(self, timeline: Timeline, **changes: Any) -> None:
        """The catalog may lag, as on a full disk: a job that it takes for unfinished finds its work done."""
        record = timeline.record
        assert record.refinement is not None
        changed = record.refinement.model_copy(update=changes)
        try:
            with suppress(StorageFullError):
                await asyncio.shield(self._noting.run(self._catalog.note_refinement, record.id, changed))
        finally:
            record.refinement = changed
            timeline.notify()
