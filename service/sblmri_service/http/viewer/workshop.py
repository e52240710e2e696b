"""What the page's routes share while the server runs."""

import asyncio
import re
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Hashable, Iterator
from contextlib import asynccontextmanager
from typing import Annotated
from urllib.parse import quote

from fastapi import Depends, FastAPI, Request
from fastapi.responses import StreamingResponse

from sblmri_service.engine import Engine
from sblmri_service.http.viewer.jobs import Jobs
from sblmri_service.http.viewer.lanes import Lane
from sblmri_service.http.viewer.uploads import Uploads

SHARED_FRAMES = 8
MOST_WRITING = 2


class Workshop:
    """Frames on screen have a lane of their own, so that downloads and curves never hold them up."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.jobs = Jobs(engine)
        self.uploads = Uploads(engine.config)
        self.writing = asyncio.Semaphore(MOST_WRITING)
        self.frame_lane = Lane("frames")
        self.series_lane = Lane("series")
        self._packets: OrderedDict[Hashable, asyncio.Task[bytes]] = OrderedDict()

    async def shared_packet(self, key: Hashable, make: Callable[[], bytes]) -> bytes:
        """Viewers that follow one session ask for the same frames, which are therefore made once."""
        if key not in self._packets:
            self._packets[key] = asyncio.create_task(self.frame_lane.run(make))
            if len(self._packets) > SHARED_FRAMES:
                self._packets.popitem(last=False)
        try:
            return await asyncio.shield(self._packets[key])
        except Exception:
            self._packets.pop(key, None)
            raise

    def download(self, chunks: Iterator[bytes], name: str, media_type: str) -> StreamingResponse:
        plain = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
        disposition = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"
        headers = {"Content-Disposition": disposition, "Cache-Control": "no-store"}
        return StreamingResponse(self.series_lane.stream(chunks), headers=headers, media_type=media_type)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    workshop = app.state.workshop = Workshop(app.state.engine)
    await workshop.uploads.discard_all()
    sweeping = asyncio.create_task(workshop.uploads.keep_discarding_idle())
    try:
        yield
    finally:
        sweeping.cancel()
        await workshop.jobs.close()
        await workshop.uploads.discard_all()
        workshop.frame_lane.close()
        workshop.series_lane.close()


async def _workshop(request: Request) -> Workshop:
    return request.app.state.workshop


WorkshopDep = Annotated[Workshop, Depends(_workshop)]
