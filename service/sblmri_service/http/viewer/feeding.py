"""Feeding the series of one scan to the engine, several side by side."""

import asyncio
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel, Field

from sblmri import Frame, InvalidInputError, Settings
from sblmri.data.geometry import Geometry
from sblmri.reconstruction.cores import usable_cores
from sblmri.solvers.refine import can_refine
from sblmri_service.engine import Engine
from sblmri_service.engine.schedule import next_due
from sblmri_service.http.viewer.lanes import in_own_thread

MOST_SIDE_BY_SIDE = 16


@dataclass(frozen=True)
class Source:
    """What becomes one session. `frames()` may block. With `paced`, frames are fed no faster than they were scanned.

    `place` has the session's slice and the like, as `Engine.create_session` takes them.
    """

    name: str
    settings: Settings
    geometry: Geometry
    frames: Callable[[], Iterator[Frame]]
    count: int | None
    paced: bool = False
    place: dict[str, Any] = field(default_factory=dict)


class Job(BaseModel):
    id: str = Field(default_factory=lambda: secrets.token_hex(8))
    name: str
    about: str
    sessions: list[str] = []
    done: int = 0
    total: int | None
    state: Literal["running", "done", "stopped", "failed"] = "running"
    error: str | None = None
    refines: bool = Field(False, exclude=True, description="Whether each session is refined once it is fed.")

    @property
    def scan(self) -> str | None:
        """The first session begins the scan, and gives it its id."""
        return self.sessions[0] if self.sessions else None


async def feed_scan(engine: Engine, job: Job, sources: Sequence[Source], begun: asyncio.Future[None]) -> None:
    """`begun` is set once the first source has a session. The first failure ends all."""
    waiting, reading = iter(sources), asyncio.Lock()

    async def feed_in_turn(is_first: bool) -> None:
        if not is_first:
            await asyncio.shield(begun)
        for source in waiting:
            await _feed(engine, job, source, reading, begun)

    width = MOST_SIDE_BY_SIDE if engine.config.scheduler else min(usable_cores(), MOST_SIDE_BY_SIDE)
    try:
        async with asyncio.TaskGroup() as group:
            for number in range(min(width, len(sources))):
                group.create_task(feed_in_turn(number == 0))
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def _feed(engine: Engine, job: Job, source: Source, reading: asyncio.Lock, begun: asyncio.Future[None]) -> None:
    """Each frame is read while the one before is solved, and fed only then, so that no queue builds up."""

    async def read(step: Callable[[], Any]) -> Any:
        async with reading:  # The series of one file may share a reader.
            return await in_own_thread(step)

    frames = await read(source.frames)
    frame = await read(lambda: next(frames, None))
    if frame is None:
        raise InvalidInputError("frames", "at least one frame", "none")
    session = await engine.create_session(source.settings, source.name, source.geometry, scan=job.scan, **source.place)
    job.sessions.append(session.id)
    if not begun.done():
        begun.set_result(None)
    interval = (source.geometry.frame_seconds or 0) if source.paced else 0
    due = time.monotonic()
    while frame is not None:
        index = await engine.submit(session.id, frame, block=True)
        job.done += 1
        job.total = job.total and max(job.total, job.done)
        frame = await read(lambda: next(frames, None))
        await engine.wait_for_result(session.id, index)
        due = next_due(due, interval)
        await asyncio.sleep(max(0, due - time.monotonic()))
    if job.refines and can_refine(source.settings) and session.frames > 1:
        await engine.refine(session.id)
