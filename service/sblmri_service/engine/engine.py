"""The one door to sessions, for every transport."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, Self, TypeVar

import numpy as np

from sblmri import Frame, InvalidInputError, Settings
from sblmri.data import limits
from sblmri.data.frames import parse_maps
from sblmri.data.geometry import Geometry
from sblmri_service.config import Config
from sblmri_service.engine.context import Context
from sblmri_service.engine.hook import Hook
from sblmri_service.engine.housekeeping import keep_house, resume_queues
from sblmri_service.engine.jobs.queue import JobQueue
from sblmri_service.engine.lag import check_max_lag
from sblmri_service.engine.residency import Residency
from sblmri_service.engine.scans import Scans, StoredScan
from sblmri_service.engine.session import check_retry, check_room
from sblmri_service.engine.timeline import Timeline
from sblmri_service.engine.upkeep import Upkeep
from sblmri_service.engine.workers import Workers
from sblmri_service.errors import BusyError, NotFoundError, StorageFullError, UnavailableError
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.receipt import commit_receipt
from sblmri_service.store.records import JOB_KINDS, FrameResult, Job, JobKind, SessionRecord
from sblmri_service.store.session import SessionStore

logger = logging.getLogger(__name__)
T = TypeVar("T")

SUBSCRIPTION_PAGE = 256
ROOM_POLL_SECONDS = 0.25


class Engine:
    """Use it as `async with Engine(config) as engine`, and from that event loop only.

    Without `workers`, frames are solved on threads of this process.
    """

    def __init__(self, config: Config, workers: Workers | None = None) -> None:
        self.config = config
        self.closing = False
        self._closed = False
        self._context = Context(config, workers)
        self.metrics = self._context.metrics
        self._timelines: dict[str, Timeline] = {}
        self._scans = Scans(lambda scan_id: self._catalog.origin(scan_id))
        self._changes: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> Self:
        context, timelines = self._context, self._timelines
        async with AsyncExitStack() as parts:
            self._catalog = Catalog(self.config.data_dir)
            parts.callback(self._catalog.close)
            parts.callback(context.reading.shutdown)
            parts.callback(context.writing.shutdown)
            for record in self._catalog.load():
                if record.finished < record.frames:
                    commit_receipt(self._catalog.store(record), record)
                self._add(record)
            await context.workers.start()
            parts.push_async_callback(context.workers.close)
            self._residency = residency = Residency(self._catalog, context)
            parts.push_async_callback(residency.close)
            if self.config.hook:
                context.hook = Hook(self.config.hook, context)
                await context.hook.start()
                parts.push_async_callback(context.hook.close)
            parts.push_async_callback(context.background.close)
            self._jobs = JobQueue(self._catalog, context)
            parts.push_async_callback(self._jobs.close)
            self.upkeep = Upkeep(timelines, self._catalog, context, self.delete_session, self._redo_job)
            self._watch()
            await resume_queues(list(timelines.values()), residency)
            for timeline in timelines.values():
                self._jobs.resume(timeline)
            chores = [keep_house(timelines, residency, context), self.upkeep.run()]
            self._chores = [asyncio.create_task(chore) for chore in chores]
            self._parts = parts.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.begin_closing()
        self._closed = True
        for chore in self._chores:
            chore.cancel()
        await asyncio.wait([*self._chores, *self._changes])
        await self._parts.aclose()

    def begin_closing(self) -> None:
        """End every wait and subscription. Frames are still stored, even past the queue's limit."""
        self.closing = True
        for timeline in self._timelines.values():
            timeline.notify()

    def warm_up_soon(self) -> None:
        """Load the compiled k-space solver in the background."""
        self._context.workers.warm_up_soon()

    def sessions(self) -> list[SessionRecord]:
        """Newest first, from memory."""
        return [timeline.record for timeline in reversed(self._timelines.values())]

    def session(self, session_id: str) -> SessionRecord:
        return self._timeline(session_id).record

    def store(self, session_id: str) -> SessionStore:
        """For blocking reads from another thread."""
        return self._timeline(session_id).store

    def scans(self) -> list[StoredScan]:
        """Newest first, from memory."""
        return self._scans.newest_first()

    def scan(self, scan_id: str) -> StoredScan:
        return self._scans.get(scan_id)

    async def create_session(
        self,
        settings: Settings,
        name: str = "",
        geometry: Geometry | None = None,
        *,
        scan: str | None = None,
        slice: int | None = None,
        **place: Any,
    ) -> SessionRecord:
        """Without `scan` it begins a scan that has its own id.

        `place` is the rest of a record's `PLACE_FIELDS`, and its `cycle` and `max_lag_seconds`.
        """
        check_max_lag(settings, place.get("max_lag_seconds"))
        side = self.config.max_image_side
        if side < limits.MAX_SIDE and max(settings.shape) > side:
            expected = f"at most {side}×{side} (the server's max_image_side)"
            raise InvalidInputError("shape", expected, "×".join(map(str, settings.shape)))
        now = time.time()
        record = SessionRecord(
            secrets.token_hex(8), name, settings, geometry or Geometry(), now, now, scan=scan or "", **place
        )
        await self._carry_out(self._create(record, slice))
        return record

    async def update_geometry(self, session_id: str, geometry: Geometry) -> None:
        """For what a stream learns only as it goes, such as its frame time."""
        await self._carry_out(self._update_geometry(session_id, geometry))

    async def delete_session(self, session_id: str) -> None:
        await self._carry_out(self._delete(session_id))

    async def delete_scan(self, scan_id: str) -> None:
        for record in self.scan(scan_id).records:
            with suppress(NotFoundError):
                await self.delete_session(record.id)

    async def note_scan(self, scan_id: str, origin: dict[str, Any]) -> None:
        """Store how a scan was made, in place of what was said before."""

        async def note() -> None:
            await self._context.writing.run(self._catalog.note_scan, scan_id, origin)

        await self._carry_out(note())

    async def start_job(self, session_id: str, kind: JobKind, **options: Any) -> Job:
        """Work on the frames stored so far, in the background, once they have their live results.

        "beat" takes `phases`, `draws` and `seed`, and "draws" the last two.
        """
        return await self._when_locked(session_id, lambda timeline: self._jobs.ask(timeline, kind, options))

    async def stop_job(self, session_id: str, kind: JobKind) -> Job:
        """The frames made so far stay, and the same job goes on from them."""
        await self._when_locked(session_id, lambda timeline: self._jobs.stop(timeline, kind))
        return self.job(session_id, kind)

    def job(self, session_id: str, kind: JobKind) -> Job:
        if (job := self.session(session_id).jobs.get(kind)) is None:
            name = "refinement" if kind == "refined" else f"{kind} job"
            raise NotFoundError(f"the session's {name} has not been asked for")
        return job

    async def wait_for_job(self, session_id: str, kind: JobKind) -> Job:
        """The job once it is done, stopped or failed."""
        while (job := self.job(session_id, kind)).is_active:
            if self.closing:
                raise UnavailableError("the server is stopping; the job goes on when it starts")
            await self._timeline(session_id).changed()
        return job

    async def refine(self, session_id: str) -> Job:
        return await self.start_job(session_id, "refined")

    async def stop_refining(self, session_id: str) -> Job:
        return await self.stop_job(session_id, "refined")

    def refinement(self, session_id: str) -> Job:
        return self.job(session_id, "refined")

    async def wait_for_refinement(self, session_id: str) -> Job:
        return await self.wait_for_job(session_id, "refined")

    async def set_maps(self, session_id: str, maps: Any) -> None:
        """Store coil maps, which apply from the next frame on."""
        checked = await asyncio.to_thread(parse_maps, self.session(session_id).settings, maps)
        await self._carry_out(self._set_maps(session_id, checked))

    async def submit(self, session_id: str, frame: Frame, index: int | None = None, *, block: bool = False) -> int:
        """Store and queue a frame, and return its index. With `block`, wait while the server is busy."""
        self._context.background.give_way()
        while True:
            try:
                return await self._carry_out(self._submit(session_id, frame, index))
            except BusyError:
                if self.closing or not block:
                    raise
                await self._timeline(session_id).changed(ROOM_POLL_SECONDS)

    async def wait_for_result(self, session_id: str, index: int) -> FrameResult:
        """The frame's result once it is done or failed. Raises if a shutdown or a full disk puts that off."""
        while index >= (timeline := self._timeline(session_id)).record.finished:
            timeline.check_index(index)
            if self.closing:
                raise UnavailableError(f"the server is stopping; frame {index} is stored, and is solved when it starts")
            if broken := timeline.store.damage.of_file():
                raise broken
            if timeline.is_disk_full:
                raise StorageFullError(f"the server's disk is full; frame {index} is stored, and waits for room")
            await timeline.changed()
        return await timeline.result(index)

    async def wait_for_hook(self, session_id: str, index: int, *, promptly: bool = False) -> FrameResult:
        """The frame's result with its hook's output. `promptly` gives up within milliseconds, or at once."""
        await self.wait_for_result(session_id, index)
        hook = self._context.hook
        with suppress(TimeoutError):
            async with asyncio.timeout(hook.patience if hook and promptly else None):
                while (timeline := self._timeline(session_id)).awaits_hook(index) and not self.closing:
                    await timeline.changed()
        return await self.result(session_id, index)

    async def result(
        self, session_id: str, index: int, *, refined: bool = False, job: JobKind | None = None
    ) -> FrameResult:
        """A live result, or that of a `job`. `refined` stands for that job."""
        return await self._timeline(session_id).result(index, "refined" if refined else job)

    async def results(
        self, session_id: str, offset: int, limit: int, *, refined: bool = False, job: JobKind | None = None
    ) -> list[FrameResult]:
        return await self._timeline(session_id).results(offset, limit, "refined" if refined else job)

    async def array(
        self, session_id: str, index: int, name: str, *, refined: bool = False, job: JobKind | None = None
    ) -> np.ndarray:
        """A result's `image`, `std` or `support`, its hook's `mask`, or a job's `draws`."""
        return await self._timeline(session_id).array(index, name, "refined" if refined else job)

    async def window(self, session_id: str, index: int) -> float:
        return await self._timeline(session_id).window(index)

    async def frame(self, session_id: str, index: int) -> Frame:
        timeline = self._timeline(session_id)
        timeline.check_index(index)
        return await self._context.reading.run(timeline.store.read_frame, index)

    async def subscribe(self, session_id: str, start: int = 0) -> AsyncGenerator[FrameResult, None]:
        """Every result from `start` on, in order, until the session is deleted or the engine closes."""
        async for batch in self.batches(session_id, start):
            for result in batch:
                yield result

    async def batches(
        self, session_id: str, start: int, heartbeat: float | None = None
    ) -> AsyncGenerator[list[FrameResult], None]:
        """As `subscribe`, a list at a time, with an empty one after `heartbeat` seconds of silence."""
        timeline = self._timeline(session_id)
        with self.metrics.subscribers.track_inprogress():
            while not (self.closing or timeline.deleted):
                if (ready := timeline.record.finished - start) > 0:
                    batch = await timeline.results(start, min(ready, SUBSCRIPTION_PAGE))
                    start += min(ready, SUBSCRIPTION_PAGE)
                    yield batch
                elif not await timeline.changed(heartbeat):
                    yield []

    def _timeline(self, session_id: str) -> Timeline:
        if session_id not in self._timelines:
            raise NotFoundError(f"no session has the id {session_id!r}")
        return self._timelines[session_id]

    def _watch(self) -> None:
        metrics, timelines, budget = self.metrics, self._timelines.values(), self._context.budget
        metrics.queue_depth.set_function(lambda: sum(each.queued for each in timelines))
        metrics.sessions.set_function(lambda: len(timelines))
        metrics.sessions_behind.set_function(lambda: sum(each.record.behind_seconds is not None for each in timelines))
        metrics.live_sessions.set_function(lambda: len(self._residency.live))
        metrics.memory_budget.set(budget.total)
        metrics.memory_reserved.set_function(lambda: budget.used)
        metrics.memory_waiting.set_function(lambda: len(budget.waiting))

    def _add(self, record: SessionRecord) -> None:
        self._timelines[record.id] = Timeline(record, self._catalog.store(record), self._context)
        self._scans.add(self._timelines[record.id])

    async def _carry_out(self, change: Coroutine[Any, Any, T]) -> T:
        """A change runs to its end even if its caller is cancelled, so that memory and disk always agree."""
        if self._closed:
            change.close()
            raise UnavailableError("the server is stopping; retry shortly")
        task = asyncio.create_task(change)
        self._changes.add(task)
        task.add_done_callback(self._forget)
        return await asyncio.shield(task)

    def _forget(self, change: asyncio.Task[Any]) -> None:
        self._changes.discard(change)
        if not change.cancelled():
            change.exception()  # A refusal whose caller has gone is no error to log.

    @asynccontextmanager
    async def _locked(self, session_id: str) -> AsyncIterator[Timeline]:
        self._timeline(session_id)
        async with self._residency.locks[session_id]:
            yield self._timeline(session_id)

    async def _when_locked(self, session_id: str, change: Callable[[Timeline], Awaitable[T]]) -> T:
        async def locked() -> T:
            async with self._locked(session_id) as timeline:
                return await change(timeline)

        return await self._carry_out(locked())

    async def _redo_job(self, session_id: str, kind: JobKind) -> None:
        await self._when_locked(session_id, lambda timeline: self._jobs.redo(timeline, kind))

    async def _create(self, record: SessionRecord, slice: int | None) -> None:
        with self._scans.reserving(record, slice):
            await self._context.writing.run(self._catalog.add, record)
        self._add(record)
        if not record.settings.is_dense:
            self.warm_up_soon()
        logger.info("session created", extra={"session": record.id, **vars(record.settings)})

    async def _delete(self, session_id: str) -> None:
        async with self._locked(session_id) as timeline:
            for kind in JOB_KINDS:
                await self._jobs.stop(timeline, kind)
            await self._residency.leave(session_id, checkpoint=False)
            await self._context.writing.run(self._catalog.remove, session_id)
            del self._timelines[session_id], self._residency.locks[session_id]
            self._scans.remove(timeline)
            timeline.deleted = True
            timeline.notify()
        logger.info("session deleted", extra={"session": session_id})

    async def _update_geometry(self, session_id: str, geometry: Geometry) -> None:
        async with self._locked(session_id) as timeline:
            await self._context.writing.run(self._catalog.note_geometry, session_id, geometry)
            timeline.record.geometry = geometry

    async def _set_maps(self, session_id: str, maps: np.ndarray) -> None:
        async with self._locked(session_id) as timeline:
            await (await self._residency.enter(timeline)).put_maps(maps)

    async def _submit(self, session_id: str, frame: Frame, index: int | None) -> int:
        async with self._locked(session_id) as timeline:
            if index is not None and index != timeline.record.frames:
                await check_retry(timeline, self._context, frame, index)
                return index
            if not self.closing:
                check_room(timeline, self._context)
            return await (await self._residency.enter(timeline)).append(frame)
