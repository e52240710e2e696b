"""What the page's routes share while the server runs."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Request

from sblmri_service.engine import Engine
from sblmri_service.feeding.jobs import Jobs
from sblmri_service.http.viewer.executor import Executor

SHARED_FRAMES = 8


class ViewerState:
    """Frames on screen have an executor of their own, so that downloads and curves never hold them up."""

    def __init__(self, engine: Engine, jobs: Jobs) -> None:
        self.engine = engine
        self.jobs = jobs
        self.frame_executor = Executor("frames")
        self.series_executor = Executor("series")
        self._packets: OrderedDict[Hashable, asyncio.Task[bytes]] = OrderedDict()

    async def shared_packet(self, key: Hashable, make: Callable[[], bytes]) -> bytes:
        """Viewers that follow one session ask for the same frames, which are therefore made once."""
        if key not in self._packets:
            self._packets[key] = asyncio.create_task(self.frame_executor.run(make))
            if len(self._packets) > SHARED_FRAMES:
                self._packets.popitem(last=False)
        try:
            return await asyncio.shield(self._packets[key])
        except Exception:
            self._packets.pop(key, None)
            raise


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    viewer = app.state.viewer = ViewerState(app.state.engine, app.state.jobs)
    try:
        yield
    finally:
        viewer.frame_executor.close()
        viewer.series_executor.close()


async def _viewer(request: Request) -> ViewerState:
    return request.app.state.viewer


ViewerDep = Annotated[ViewerState, Depends(_viewer)]
