"""What the engine does unasked: resume queues after a restart, free memory, and apply the retention setting."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

from sblmri_service.config import Config
from sblmri_service.engine.memory import Trimmer
from sblmri_service.engine.refinement.refiner import Refiner
from sblmri_service.engine.residency import Residency
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import BusyError, NotFoundError, StorageFullError

logger = logging.getLogger(__name__)

ROUND_SECONDS = 1.0
SECONDS_PER_DAY = 86400


async def resume_queues(timelines: list[Timeline], residency: Residency) -> None:
    """Set to work every stored queue that nobody is working on, as far as there is room in memory."""
    for timeline in timelines:
        record = timeline.record
        if not timeline.queued or record.id in residency.live:
            continue
        try:
            async with residency.locks[record.id]:
                if not timeline.deleted:
                    await residency.enter(timeline)
        except (BusyError, StorageFullError):
            return
        except Exception:
            logger.exception("a queue cannot be resumed", extra={"session": record.id})


async def keep_house(
    timelines: Mapping[str, Timeline],
    residency: Residency,
    refiner: Refiner,
    config: Config,
    delete: Callable[[str], Awaitable[None]],
) -> None:
    were_live, trimmer = 0, Trimmer()
    while True:
        await asyncio.sleep(min(ROUND_SECONDS, config.idle_seconds))
        try:
            await resume_queues([each for each in timelines.values() if each.queued], residency)
            were_live = max(were_live, len(residency.live))
            while await residency.evict_one(config.idle_seconds):
                pass
            await refiner.rest()
            for session_id in _expired(timelines, config):
                with suppress(NotFoundError):
                    await delete(session_id)
            if len(residency.live) < were_live or trimmer.is_due():
                were_live = len(residency.live)
                await asyncio.to_thread(trimmer.trim)
        except Exception:
            logger.exception("housekeeping failed")


def _expired(timelines: Mapping[str, Timeline], config: Config) -> list[str]:
    if config.retention_days is None:
        return []
    oldest = time.time() - config.retention_days * SECONDS_PER_DAY
    return [session_id for session_id, each in timelines.items() if each.record.updated < oldest and not each.queued]
