"""Which sessions are in memory."""

import asyncio
import time
from collections import defaultdict

from sblmri_service.engine.context import Context
from sblmri_service.engine.session import LiveSession
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import BusyError
from sblmri_service.store.catalog import Catalog


class Residency:
    """Whoever changes a session, or moves it into or out of memory, holds its lock."""

    def __init__(self, catalog: Catalog, context: Context) -> None:
        self.live: dict[str, LiveSession] = {}
        self.locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._catalog = catalog
        self._context = context

    async def enter(self, timeline: Timeline) -> LiveSession:
        """The session in memory, where it takes the place of the one idle for longest if need be."""
        session_id, most = timeline.record.id, self._context.config.max_live_sessions
        if session_id in self.live:
            return self.live[session_id]
        while len(self.live) >= most:
            if not await self.evict_one(0):
                raise BusyError(f"{most} sessions are at work (the server's max_live_sessions); retry shortly")
        session = self.live[session_id] = LiveSession(timeline, self._catalog, self._context)
        try:
            await session.open()
        except BaseException:
            del self.live[session_id]
            await self._context.writing.run(timeline.store.release)
            raise
        return session

    async def leave(self, session_id: str, *, checkpoint: bool) -> None:
        if session_id in self.live:
            try:
                await self.live[session_id].close(checkpoint=checkpoint)
            finally:
                del self.live[session_id]

    async def close(self) -> None:
        await asyncio.gather(*(self.leave(session_id, checkpoint=False) for session_id in list(self.live)))

    async def evict_one(self, idle_seconds: float) -> bool:
        """Move the session idle for longest out of memory, if one has been idle so long."""
        idle = {
            session_id: session.runner.last_active
            for session_id, session in self.live.items()
            if not session.runner.running and not self.locks[session_id].locked()
        }
        oldest = min(idle, key=idle.__getitem__, default=None)
        if oldest is None or time.monotonic() - idle[oldest] < idle_seconds:
            return False
        async with self.locks[oldest]:
            if oldest in self.live and not self.live[oldest].runner.running:
                await self.leave(oldest, checkpoint=True)
        return True
