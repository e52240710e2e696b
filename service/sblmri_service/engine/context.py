"""What all the sessions of one engine share."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from sblmri.solvers.cores import usable_cores
from sblmri_service.config import Config
from sblmri_service.engine.background import Background
from sblmri_service.engine.budget import Budget
from sblmri_service.engine.metrics import Metrics
from sblmri_service.engine.pool import Pool
from sblmri_service.engine.workers import Workers

if TYPE_CHECKING:
    from sblmri_service.engine.hook import Hook

T = TypeVar("T")


class DiskThreads(ThreadPoolExecutor):
    def run(self, function: Callable[..., T], *arguments: Any) -> asyncio.Future[T]:
        return asyncio.wrap_future(self.submit(function, *arguments))


class Context:
    """Writes have threads of their own, so that no viewer can delay a frame's way to the disk."""

    def __init__(self, config: Config, workers: Workers | None = None) -> None:
        self.config = config
        self.cores = config.threads or usable_cores()
        self.workers: Workers = workers or Pool(self.cores)
        self.metrics = Metrics()
        self.budget = Budget(config.memory_budget)
        self.background = Background(config, self.budget)
        self.hook: Hook | None = None
        self.reading, self.writing = DiskThreads(4, "read"), DiskThreads(16, "write")
        self._trials = asyncio.Semaphore(self.cores)

    @asynccontextmanager
    async def trial(self) -> AsyncIterator[Workers]:
        """A process for one session alone, so that a crash there is known to be that session's."""
        async with self._trials:
            pool = Pool(cores=1, processes=1, log_level=self.config.log_level)
            try:
                await pool.start()
                yield pool
            finally:
                await pool.close()
