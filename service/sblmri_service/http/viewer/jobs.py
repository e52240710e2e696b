"""The page's jobs, in which the server feeds frames to itself: from a file, from another session, or from the demo."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Sequence

from sblmri import SblmriError
from sblmri_service.engine import Engine
from sblmri_service.errors import BusyError, NotFoundError
from sblmri_service.http.viewer.feeding import Job, Source, feed_scan

logger = logging.getLogger(__name__)

MOST_RUNNING = 6
MOST_REMEMBERED = 30


class Jobs:
    """Jobs live in memory. When the server stops they end, and their sessions keep the frames fed so far."""

    def __init__(self, engine: Engine) -> None:
        self.run_id = secrets.token_hex(8)
        self._engine = engine
        self._jobs: dict[str, Job] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def listed(self) -> list[Job]:
        return [job for job in self._jobs.values() if job.sessions]

    def is_feeding(self, scan_id: str) -> bool:
        return any(job.scan == scan_id and job.state == "running" for job in self._jobs.values())

    def refine_no_more(self, scan_id: str) -> None:
        for job in self._jobs.values():
            job.refines &= job.scan != scan_id

    def check_room(self, jobs: int = 1) -> None:
        if len(self._tasks) + jobs > MOST_RUNNING:
            raise BusyError(f"the page may run {MOST_RUNNING} jobs at once; wait for one to finish, or stop one")

    async def start(self, sources: Sequence[Source], about: str, *, refine: bool = False) -> Job:
        """Feed the sources as one scan. Returns once the first has a session, or raises if it gets none."""
        self.check_room()
        counts = [source.count for source in sources if source.count is not None]
        total = sum(counts) if len(counts) == len(sources) else None
        job = Job(name=sources[0].name, about=about, total=total, refines=refine)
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
            await feed_scan(self._engine, job, sources, begun)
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

    def _forget_old(self) -> None:
        ended = [job_id for job_id in self._jobs if job_id not in self._tasks]
        for job_id in ended[:-MOST_REMEMBERED]:
            del self._jobs[job_id]
