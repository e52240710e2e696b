"""The server's side of jobs. They run one at a time, in the order in which their live frames are finished."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sblmri import SblmriError
from sblmri.reconstruction.processes import WorkerDiedError
from sblmri.solvers.refine import can_refine
from sblmri_service.engine.context import Context, DiskThreads
from sblmri_service.engine.hosts import ProcessHost
from sblmri_service.engine.jobs import work
from sblmri_service.engine.jobs.orders import Order, checked_options, memory_need
from sblmri_service.engine.outcome import describe
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import ConflictError, StorageFullError
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.records import JOB_KINDS, Job, JobKind

logger = logging.getLogger(__name__)

COMMIT_SECONDS = 0.05
"""Between two looks at whether the last live result has reached the disk."""
MOST_DEATHS = 3
"""Of the jobs' process, with no progress between them, before the job fails."""


class JobQueue:
    """The engine calls `ask`, `stop` and `redo` with the session's lock held."""

    def __init__(self, catalog: Catalog, context: Context) -> None:
        self._catalog = catalog
        self._context = context
        self._tasks: dict[tuple[str, JobKind], asyncio.Task[None]] = {}
        self._noting = DiskThreads(1, "note")  # One, so that a cancelled job's last write is over before the next.

    async def ask(self, timeline: Timeline, kind: JobKind, options: dict[str, Any]) -> Job:
        """Work on the frames stored so far. What was done for just these frames and options is kept."""
        record, earlier, options = timeline.record, timeline.record.jobs.get(kind), checked_options(kind, options)
        if not can_refine(record.settings):
            has = f"the {record.settings.operator} operator and the {record.settings.prior} prior"
            raise ConflictError(f"only k-space under the tracking prior can be refined, and this session has {has}")
        if not record.frames:
            raise ConflictError("the session has no frames to refine")
        if kind == "beat" and record.cycle:
            raise ConflictError("the session is a gated cine, whose frames are the phases of one beat already")
        same = earlier if earlier and (earlier.frames, earlier.options) == (record.frames, options) else None
        if same and same.status not in ("stopped", "failed"):
            return same
        asked = Job(status="queued", frames=record.frames, finished=same.finished if same else 0, options=options)
        self._context.budget.check(next(iter(options), "frames"), await self._need(timeline, kind, asked))
        await self._replace(timeline, kind, asked)
        return asked

    async def stop(self, timeline: Timeline, kind: JobKind) -> None:
        await self._cancel(timeline.record.id, kind)
        if (job := timeline.record.jobs.get(kind)) and job.is_active:
            await self._note(timeline, kind, status="stopped")

    async def redo(self, timeline: Timeline, kind: JobKind) -> None:
        """For a series that is damaged."""
        await self._cancel(timeline.record.id, kind)
        if job := timeline.record.jobs.get(kind):
            await self._note(timeline, kind, finished=0)
            await self._noting.run(timeline.store.jobs[kind].discard)
            await self._replace(timeline, kind, Job(status="queued", frames=job.frames, options=job.options))

    def resume(self, timeline: Timeline, kinds: tuple[JobKind, ...] = JOB_KINDS) -> None:
        self._tasks = {key: task for key, task in self._tasks.items() if not task.done()}
        for kind in kinds:
            if (job := timeline.record.jobs.get(kind)) and job.is_active:
                timeline.record.jobs[kind] = job.model_copy(update={"status": "queued"})
                self._tasks[timeline.record.id, kind] = asyncio.create_task(self._run(timeline, kind))

    async def close(self) -> None:
        for key in reversed(list(self._tasks)):
            await self._cancel(*key)
        self._noting.shutdown()

    async def _cancel(self, session_id: str, kind: JobKind) -> None:
        """End the work, and leave the job as it stands in the catalog."""
        if task := self._tasks.pop((session_id, kind), None):
            task.cancel()
            await asyncio.wait([task])

    async def _replace(self, timeline: Timeline, kind: JobKind, asked: Job) -> None:
        await self._cancel(timeline.record.id, kind)
        try:
            await self._noting.run(self._catalog.note_job, timeline.record.id, kind, asked)
            timeline.record.jobs[kind] = asked
        finally:
            self.resume(timeline, (kind,))

    def _order(self, timeline: Timeline, kind: JobKind, job: Job) -> Order:
        record = timeline.record
        options: dict[str, Any] = {
            "is_cycle": bool(record.cycle and record.cycle.closed and record.cycle.phases == job.frames),
            "frame_seconds": record.geometry.frame_seconds,
            **job.options,
        }
        order = Order(timeline.store.folder, record.settings, kind, job.frames, self._context.cores, **options)
        return replace(order, scheduler=self._context.config.scheduler) if order.has_windows else order

    async def _need(self, timeline: Timeline, kind: JobKind, job: Job) -> int:
        return await self._context.reading.run(memory_need, timeline.store, self._order(timeline, kind, job))

    async def _run(self, timeline: Timeline, kind: JobKind) -> None:
        record, ending = timeline.record, dict[str, Any](status="done")
        while timeline.committed < record.jobs[kind].frames:
            await timeline.changed(COMMIT_SECONDS)
        try:
            await self._follow(timeline, kind)
        except Exception as error:
            if isinstance(error, DamagedError):
                timeline.store.damage.note(error)
            facts = {"session": record.id, "job": kind, "cause": str(error)}
            logger.error("a job failed", exc_info=not isinstance(error, SblmriError), extra=facts)
            ending = {"status": "failed", "error": describe(error)}
        await self._note(timeline, kind, **ending)

    async def _follow(self, timeline: Timeline, kind: JobKind) -> None:
        job, deaths = timeline.record.jobs[kind], 0
        order, need = self._order(timeline, kind, job), await self._need(timeline, kind, job)

        async def attempt(host: ProcessHost) -> None:
            nonlocal deaths
            await self._note(timeline, kind, status="running")
            await host.call(work.begin, order)
            while (progress := await host.call(work.go_on)) is not None:
                for error in progress.damage:
                    timeline.store.damage.note(error)
                deaths *= progress.finished <= timeline.record.jobs[kind].finished
                await self._note(timeline, kind, finished=progress.finished, report=progress.report)

        while True:
            try:
                return await self._context.background.carry_out(attempt, need, yields=order.scheduler is None)
            except WorkerDiedError:
                if (deaths := deaths + 1) == MOST_DEATHS:
                    raise

    async def _note(self, timeline: Timeline, kind: JobKind, **changes: Any) -> None:
        """The catalog may lag, as on a full disk: a job that it takes for unfinished finds its work done."""
        record = timeline.record
        changed = record.jobs[kind].model_copy(update=changes)
        try:
            with suppress(StorageFullError, DamagedError):
                await asyncio.shield(self._noting.run(self._catalog.note_job, record.id, kind, changed))
        finally:
            record.jobs[kind] = changed
            timeline.notify()
