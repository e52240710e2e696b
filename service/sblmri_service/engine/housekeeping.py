"""What the engine does unasked: resume queues after a restart, and free memory."""

import asyncio
import logging
from collections.abc import Mapping

from sblmri_service.engine.context import Context
from sblmri_service.engine.memory import Trimmer
from sblmri_service.engine.residency import Residency
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import BusyError, StorageFullError

logger = logging.getLogger(__name__)

ROUND_SECONDS = 1.0


async def resume_queues(timelines: list[Timeline], residency: Residency) -> None:
    """Set to work every stored queue that nobody is working on, as far as there is room in memory."""
    for timeline in timelines:
        record = timeline.record
        if not timeline.queued or record.id in residency.live or timeline.store.damage.of_file():
            continue
        try:
            async with residency.locks[record.id]:
                if not timeline.deleted:
                    await residency.enter(timeline)
        except (BusyError, StorageFullError):
            return
        except Exception:
            logger.exception("a queue cannot be resumed", extra={"session": record.id})


async def keep_house(timelines: Mapping[str, Timeline], residency: Residency, context: Context) -> None:
    were_live, trimmer, idle_seconds = 0, Trimmer(), context.config.idle_seconds
    while True:
        await asyncio.sleep(min(ROUND_SECONDS, idle_seconds))
        try:
            await context.background.look_after()
            await resume_queues([each for each in timelines.values() if each.queued], residency)
            were_live = max(were_live, len(residency.live))
            while await residency.evict_one(idle_seconds):
                pass
            if len(residency.live) < were_live or trimmer.is_due():
                were_live = len(residency.live)
                await asyncio.to_thread(trimmer.trim)
        except Exception:
            logger.exception("housekeeping failed")
