"""The scans that the server feeds to itself: from a file, from another scan, or from the demo."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from sblmri import SblmriError
from sblmri.solvers.cores import usable_cores
from sblmri_service.engine import Engine, StoredScan
from sblmri_service.errors import BusyError, NotFoundError, RefusalError
from sblmri_service.feeding.feeder import MOST_SIDE_BY_SIDE, Feeder, Source, place_of, session_fields
from sblmri_service.feeding.opening import open_upload
from sblmri_service.feeding.origin import Origin, Status
from sblmri_service.feeding.rerun import rerun_sources
from sblmri_service.feeding.threads import in_own_thread
from sblmri_service.feeding.uploads import Uploads, without_paths

logger = logging.getLogger(__name__)

MOST_RUNNING = 6
MOST_FOLLOWING = 256

RESTARTED = "the server was restarted"


@dataclass
class _Job:
    feeder: Feeder
    task: asyncio.Task[None]


class Jobs:
    """A job's whole state is its scan's origin and stored frames, so it goes on after a restart."""

    def __init__(self, engine: Engine) -> None:
        self.uploads = Uploads(engine.config)
        self.engine = engine
        self._running: list[_Job] = []
        self._unsaved: dict[str, Origin] = {}
        """Ends that a full disk refused. Such a job is taken up again at the next start."""
        self._closing = False

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Take up what an earlier server left, and at the end leave what is running for the next."""
        for scan in self.engine.scans():
            if scan.origin.get("status") == "running":
                await self._take_up(scan)
        await self.uploads.discard_all(but={job.feeder.origin.upload for job in self._running})
        sweeping = asyncio.create_task(self.uploads.keep_discarding_idle())
        try:
            yield
        finally:
            self._closing = True
            kept = {job.feeder.origin.upload for job in self._running}
            kept |= {scan.origin.get("upload") for scan in self.engine.scans()}
            for task in (tasks := [sweeping, *(job.task for job in self._running)]):
                task.cancel()
            await asyncio.wait(tasks)
            await self.uploads.discard_all(but=kept)

    def origin(self, scan: StoredScan) -> Origin | None:
        return self._unsaved.get(scan.id) or (Origin.model_validate(scan.origin) if scan.origin else None)

    def shortfall(self, scan: StoredScan, held: Sequence[int] | None = None) -> str | None:
        """As `Origin.shortfall`, of the stored frames, or of a download that has `held` of each session's."""
        stored = [record.frames for record in scan.records]
        origin = self.origin(scan) or Origin(source="sender", status="done")
        if origin.follow and origin.status == "running":
            origin = origin.model_copy(update={"expected_frames": self._followed_frames(origin)})
        elif origin.expected_frames is None and not origin.shortfall(stored):
            origin = origin.model_copy(update={"expected_frames": sum(stored)})
        return origin.shortfall(stored if held is None else held)

    def running(self, source: str) -> list[str]:
        """The scans that are being fed from this kind of source, oldest first."""
        return [job.feeder.scan for job in self._running if job.feeder.scan and job.feeder.origin.source == source]

    def check_room(self, jobs: int = 1, follow: bool = False) -> None:
        """One that follows a session is mostly idle, and counts apart."""
        most = MOST_FOLLOWING if follow else MOST_RUNNING
        if sum(job.feeder.origin.follow == follow for job in self._running) + jobs > most:
            raise BusyError(f"the server feeds {most} such scans at once; wait for one to finish, or stop one")

    async def start(self, origin: Origin, sources: Sequence[Source]) -> str:
        """Feed the sources as one scan. Returns its id once it exists, or raises if it never does."""
        self.check_room(follow=origin.follow)
        feeder = Feeder(self.engine, origin)
        job = self._launch(feeder, partial(self._feed, feeder, sources))
        begun = asyncio.create_task(feeder.begun.wait())
        await asyncio.wait([begun, job.task], return_when=asyncio.FIRST_COMPLETED)
        begun.cancel()
        if feeder.scan is None:
            await job.task
        assert feeder.scan is not None
        return feeder.scan

    async def stop(self, scan_id: str) -> None:
        """The frames fed so far stay. The demo's streams stop together."""
        demo = self.running("demo")
        stopping = [job for job in self._running if job.feeder.scan in (demo if scan_id in demo else [scan_id])]
        for job in stopping:
            if not job.task.cancelling() and job.feeder.origin.status == "running":
                job.task.cancel()
        if stopping:
            await asyncio.wait([job.task for job in stopping])

    async def revise(self, scan_id: str, **changes: Any) -> None:
        """Change what is to be done with the sessions that are still being fed."""
        for job in list(self._running):
            if job.feeder.scan == scan_id:
                await job.feeder.note(**changes)

    async def _take_up(self, scan: StoredScan) -> None:
        """A sender goes on by itself. A scanner's connection and the demo are gone."""
        origin = Origin.model_validate(scan.origin)
        stored = {place_of(session_fields(record)): (record.id, record.frames) for record in scan.records}
        feeder = Feeder(self.engine, origin, scan.id, stored)

        async def go_on() -> None:
            if origin.source == "rerun":
                return await self._feed(feeder, rerun_sources(self.engine, origin))
            upload = await asyncio.to_thread(self.uploads.kept, origin.upload or "")
            _, sources = await in_own_thread(lambda: open_upload(upload, origin, self.engine.config))
            return await self._feed(feeder, sources)

        if origin.source in ("file", "rerun"):
            self._launch(feeder, go_on)
        elif origin.source != "sender":
            await self._end(feeder, "failed", RESTARTED)

    def _launch(self, feeder: Feeder, work: Callable[[], Awaitable[None]]) -> _Job:
        job = _Job(feeder, asyncio.create_task(self._run(feeder, work)))
        self._running.append(job)
        job.task.add_done_callback(lambda _: self._running.remove(job))
        return job

    async def _feed(self, feeder: Feeder, sources: Sequence[Source]) -> None:
        width = MOST_SIDE_BY_SIDE if self.engine.config.scheduler else min(usable_cores(), MOST_SIDE_BY_SIDE)
        await feeder.feed(sources, width)

    async def _run(self, feeder: Feeder, work: Callable[[], Awaitable[None]]) -> None:
        """Raises only what kept the scan from being made."""
        try:
            await work()
        except asyncio.CancelledError:
            if not self._closing:
                await self._end(feeder, "stopped")
        except Exception as error:
            if not isinstance(error, SblmriError):
                logger.exception("a scan could not be fed", extra={"scan": feeder.scan})
                error = SblmriError("the frames could not be read; the server's log has the cause")
            if feeder.scan is None:
                raise error from None
            if not self.engine.closing:
                await self._end(feeder, "failed", _reason(error, self.uploads, feeder.origin))
        else:
            await self._end(feeder, "done")

    async def _end(self, feeder: Feeder, status: Status, error: str | None = None) -> None:
        origin, changes = feeder.origin, {}
        if origin.follow:
            changes["expected_frames"] = self._followed_frames(origin)
        elif status == "done" and origin.expected_frames is None:
            with suppress(NotFoundError):
                changes["expected_frames"] = sum(each.frames for each in self.engine.scan(feeder.scan or "").records)
        try:
            await feeder.note(status=status, error=error, upload=None, **changes)
        except RefusalError:
            self._unsaved[feeder.scan or ""] = feeder.origin
        else:
            if origin.upload:
                await self.uploads.remove(origin.upload)

    def _followed_frames(self, origin: Origin) -> int | None:
        """Those of the followed session, with those that it is known to lack."""
        with suppress(NotFoundError):
            scan = self.engine.scan(origin.rerun_of or "")
            promised = scan.origin.get("expected_frames") if len(scan.records) == 1 else None
            followed = (record.frames for record in scan.records if origin.session in (None, record.id))
            return next((max(frames, promised or 0) for frames in followed), None)
        return None


def _reason(error: SblmriError, uploads: Uploads, origin: Origin) -> str:
    return without_paths(str(error), uploads.folder / origin.upload) if origin.upload else str(error)
