"""A session as its writers see it: frames and coil maps in, and the way into and out of memory."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sblmri import Frame, InvalidInputError
from sblmri.data.continuity import Continuity
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.stamp import Stamp
from sblmri_service.engine.budget import frame_need
from sblmri_service.engine.context import Context
from sblmri_service.engine.lag import Shortcut
from sblmri_service.engine.runner import Arrival, Runner
from sblmri_service.engine.sharing import Leader
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import BusyError, ConflictError, StorageFullError
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.damage import DamagedError

logger = logging.getLogger(__name__)

CALIBRATING = {"maps", "calibration"}


class LiveSession:
    """A session in memory. The engine calls its methods one at a time, `open` first and `close` last."""

    def __init__(self, timeline: Timeline, catalog: Catalog, context: Context) -> None:
        self.runner = Runner(timeline, context)
        self._timeline = timeline
        self._record = timeline.record
        self._store = timeline.store
        self._catalog = catalog
        self._context = context
        self._continuity = Continuity()
        self._put_maps: np.ndarray | None = None
        self._leader: Leader | None = None

    async def open(self) -> None:
        await self._context.writing.run(lambda: self._catalog.mark(self._record, in_use=True))
        self._store.hold()
        self._continuity, self._put_maps = await self._context.reading.run(self._store.read_end, self._record.frames)
        if self._timeline.leader:
            self._leader = Leader(self._timeline.leader, self._store)
        if self._record.finished:
            self.runner.place = await self._context.reading.run(self._last_place)
        if self._timeline.queued:
            noted = map(Shortcut._make, await self._context.reading.run(self._store.read_shortcuts))
            self.runner.noted = {each.first: each for each in noted if each.first >= self._record.finished}
            logger.info("resuming a queue", extra={"session": self._record.id, "queued": self._timeline.queued})
            self.runner.wake()

    async def close(self, *, checkpoint: bool) -> None:
        # A runner cut short may leave a result on disk that the counts lack; the next start then counts again.
        settled = await self.runner.stop(checkpoint=checkpoint)
        await self._context.writing.run(self._store.release)
        self._timeline.forget_recent()
        if settled and not self._timeline.queued:
            with suppress(StorageFullError, DamagedError):
                await self._context.writing.run(lambda: self._catalog.mark(self._record, in_use=False))

    async def put_maps(self, maps: np.ndarray) -> None:
        self._continuity.with_coils("maps", len(maps))
        await self._context.writing.run(self._store.put_maps, self._record.frames, maps)
        self._put_maps = maps
        self.runner.last_active = time.monotonic()

    async def append(self, sent: Frame) -> int:
        index, arrived, started = self._record.frames, time.time(), time.monotonic()
        frame = await self._with_shared_calibration(self._with_put_maps(sent))
        added = set[str]() if frame is sent else frame.fields().keys() - sent.fields().keys()
        continuity = self._continuity.after(frame.measurements)
        field = "y" if self._record.settings.is_dense else "kspace"
        self._context.budget.check(field, frame_need(self._record.settings, frame.measurements))
        if broken := self._store.damage.of_file():
            raise broken
        if self._timeline.is_disk_full:
            raise StorageFullError("the server's disk is full or cannot be written; the frame was not stored")
        arrival = Arrival(index, frame, started, asyncio.get_running_loop().create_future())
        hurried = self.runner.note_arrival()
        self.runner.begin_with(arrival)
        try:
            await asyncio.sleep(0)  # The solve takes longer, so it starts first.
            await self._context.writing.run(self._store.append, index, frame, continuity, arrived, added, hurried)
        except BaseException:
            arrival.stored.set_result(False)
            raise
        self._continuity, self._put_maps = continuity, None
        if self._leader and self._leader.has_none:
            self._leader = None
        self._record.frames, self._record.updated = index + 1, arrived
        self._context.metrics.stored.inc()
        self._context.metrics.store.observe(time.monotonic() - started)
        arrival.stored.set_result(True)
        self.runner.note_stored(arrival)
        return index

    def _last_place(self) -> Stamp:
        for index in reversed(range(self._record.finished)):
            with suppress(DamagedError):
                return Stamp.of(self._store.read_result(index))
        return Stamp()

    async def _with_shared_calibration(self, frame: Frame) -> Frame:
        own = frame.measurements
        if not self._leader or not isinstance(own, KspaceMeasurements) or frame.fields().keys() & CALIBRATING:
            return frame
        found = await self._context.reading.run(self._leader.calibration_for, self._record.frames, len(own.kspace))
        return frame if found is None else replace(frame, measurements=replace(own, calibration=found))

    def _with_put_maps(self, frame: Frame) -> Frame:
        measurements, maps = frame.measurements, self._put_maps
        if maps is None or not isinstance(measurements, KspaceMeasurements) or measurements.maps is not None:
            return frame
        if len(maps) != len(measurements.kspace):
            expected = f"{len(maps)} coils, as in the session's coil maps"
            raise InvalidInputError("kspace", expected, str(len(measurements.kspace)))
        return replace(frame, measurements=replace(measurements, maps=maps))


async def check_retry(timeline: Timeline, context: Context, frame: Frame, index: int) -> None:
    """Pass only if `index` names a stored frame with this same content, in whatever encoding it came."""
    expected = timeline.record.frames
    facts = {"field": "index", "expected": str(expected), "received": str(index), "expected_index": expected}
    if not 0 <= index < expected:
        raise ConflictError(f"index: expected {expected}, got {index}, which would leave a gap", **facts)

    def is_same() -> bool:
        stored, given = timeline.store.read_frame(index, as_sent=True).fields(), frame.fields()
        return stored.keys() == given.keys() and all(np.array_equal(stored[name], given[name]) for name in given)

    if not await context.reading.run(is_same):
        raise ConflictError(f"index: expected {expected}, got {index}, which is stored with other content", **facts)


def check_room(timeline: Timeline, context: Context) -> None:
    if timeline.queued >= (most := context.config.max_queue_depth):
        raise BusyError(f"the session's queue is full, at {most} frames (the server's max_queue_depth); retry shortly")
