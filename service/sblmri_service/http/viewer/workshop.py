"""What the page's routes share while the server runs."""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Request

from sblmri_service.engine import Engine
from sblmri_service.http.viewer.jobs import Jobs
from sblmri_service.http.viewer.lanes import Lane
from sblmri_service.http.viewer.layers import Layer, pack_layers
from sblmri_service.http.viewer.pacing import Pacing
from sblmri_service.http.viewer.uploads import Uploads

SHARED_FRAMES = 8


class Workshop:
    """Frames on screen have a lane of their own, so that downloads and curves never hold them up."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.jobs = Jobs(engine)
        self.uploads = Uploads(engine.config)
        pacing = Pacing(engine)
        self.frame_lane = Lane("frames", pacing.rest_per_work)
        self.series_lane = Lane("series", pacing.rest_per_work)
        self._packets: OrderedDict[tuple[str, int, frozenset[Layer]], asyncio.Task[bytes]] = OrderedDict()

    async def layers(self, session_id: str, index: int, names: frozenset[Layer]) -> bytes:
        """Viewers that follow one session ask for the same frames, which are therefore made once."""
        store, key = self.engine.store(session_id), (session_id, index, names)
        if key not in self._packets:
            self._packets[key] = asyncio.create_task(self.frame_lane.run(lambda: pack_layers(store, index, names)))
            if len(self._packets) > SHARED_FRAMES:
                self._packets.popitem(last=False)
        try:
            return await asyncio.shield(self._packets[key])
        except Exception:
            self._packets.pop(key, None)
            raise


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
