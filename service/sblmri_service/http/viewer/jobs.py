"""Frames that the server feeds to itself for the page: from a file, from another session, or from the demo."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, Field

from sblmri import Frame, InvalidInputError, SblmriError, Settings
from sblmri.data.series import Geometry
from sblmri_service.engine import Engine
from sblmri_service.errors import BusyError, NotFoundError
from sblmri_service.http.viewer.lanes import in_own_thread

logger = logging.getLogger(__name__)

MOST_RUNNING = 6
MOST_REMEMBERED = 30


@dataclass(frozen=True)
class Source:
    """What becomes one session. `frames()` may block. With `paced`, frames are fed no faster than they were scanned."""

    name: str
    settings: Settings
    geometry: Geometry
    frames: Callable[[], Iterator[Frame]]
    count: int | None
    paced: bool = False


class Job(BaseModel):
    id: str = Field(default_factory=lambda: secrets.token_hex(8))
    name: str
    about: str
    sessions: list[str] = []
    done: int = 0
    total: int | None
    state: Literal["running", "done", "stopped", "failed"] = "running"
    error: str | None = None


class Jobs:
    """Jobs live in memory. When the server stops they end, and their sessions keep the frames fed so far."""

    def __init__(self, engine: Engine) -> None:
        self.run_id = secrets.token_hex(8)
        self._engine = engine
        self._jobs: dict[str, Job] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def listed(self) -> list[Job]:
        return [job for job in self._jobs.values() if job.sessions]

    def check_room(self, jobs: int = 1) -> None:
        if len(self._tasks) + jobs > MOST_RUNNING:
            raise BusyError(f"the page may run {MOST_RUNNING} jobs at once; wait for one to finish, or stop one")

    async def start(self, sources: Sequence[Source], about: str) -> Job:
        """Feed the sources one after another. Returns once the first has a session, or raises if it gets none."""
        self.check_room()
        counts = [source.count for source in sources if source.count is not None]
        job = Job(name=sources[0].name, about=about, total=sum(counts) if len(counts) == len(sources) else None)
        begun: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._jobs[job.id] = job
        self._tasks[job.id] = asyncio.create_task(self._run(job, sources, begun))
        await asyncio.shield(begun)
        return job

    async def end(self, job_id: str) -> None:
        """Stop a running job, or forget one that has ended."""
        if task := self._tasks.get(job_id):
            task.cancel()
            await asyncio.wait([task])
        elif self._jobs.pop(job_id, None) is None:
            raise NotFoundError(f"no job has the id {job_id!r}")

    def when_ended(self, job_id: str, callback: Callable[[], None]) -> None:
        if task := self._tasks.get(job_id):
            task.add_done_callback(lambda _: callback())
        else:
            callback()

    async def close(self) -> None:
        await asyncio.gather(*(self.end(job_id) for job_id in list(self._tasks)), return_exceptions=True)

    async def _run(self, job: Job, sources: Sequence[Source], begun: asyncio.Future[None]) -> None:
        try:
            for source in sources:
                await self._feed(job, source, begun)
            job.state = "done"
        except asyncio.CancelledError:
            job.state = "stopped"
            begun.cancel()
        except Exception as error:
            if not isinstance(error, SblmriError):
                logger.exception("a job of the page failed")
                error = SblmriError("the frames could not be read; the server's log has the cause")
            job.state, job.error = "failed", str(error)
            if not begun.done():
                begun.set_exception(error)
        finally:
            del self._tasks[job.id]
            self._forget_old()

    async def _feed(self, job: Job, source: Source, begun: asyncio.Future[None]) -> None:
        """Each frame is read while the one before is solved, and fed only then, so that no queue builds up."""
        frames = await in_own_thread(source.frames)
        frame = await in_own_thread(lambda: next(frames, None))
        if frame is None:
            raise InvalidInputError("frames", "at least one frame", "none")
        session = await self._engine.create_session(source.settings, source.name, source.geometry)
        job.sessions.append(session.id)
        if not begun.done():
            begun.set_result(None)
        interval = (source.geometry.frame_seconds or 0) if source.paced else 0
        due = time.monotonic()
        while frame is not None:
            due = max(due, time.monotonic() - interval) + interval
            index = await self._engine.submit(session.id, frame, block=True)
            job.done += 1
            job.total = job.total and max(job.total, job.done)
            frame = await in_own_thread(lambda: next(frames, None))
            await self._engine.wait_for_result(session.id, index)
            await asyncio.sleep(max(0, due - time.monotonic()))

    def _forget_old(self) -> None:
        ended = [job_id for job_id in self._jobs if job_id not in self._tasks]
        for job_id in ended[:-MOST_REMEMBERED]:
            del self._jobs[job_id]
