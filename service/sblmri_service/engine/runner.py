"""Works through one session's queue, in order."""

import asyncio
import logging
import time
from dataclasses import dataclass

from sblmri import Frame, Result
from sblmri_service.engine.context import Context
from sblmri_service.engine.outcome import Outcome, failure, success
from sblmri_service.engine.solver import SessionSolver
from sblmri_service.engine.timeline import Timeline
from sblmri_service.engine.warm_up import WARM_UP

logger = logging.getLogger(__name__)

RETRY_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class Arrival:
    """A frame handed over in memory. `stored` tells, in time, whether it reached the disk."""

    index: int
    frame: Frame
    stored: asyncio.Future[bool]


class Runner:
    """The queue is the log on disk: only a frame that finds it empty is handed over in memory."""

    def __init__(self, timeline: Timeline, context: Context) -> None:
        self.solver = SessionSolver(timeline.record.id, timeline.store, context)
        self.last_active = time.monotonic()
        self.arrival_times: dict[int, float] = {}
        self._timeline = timeline
        self._record = timeline.record
        self._context = context
        self._hurried = False
        self._last_seconds = 0.0
        self._task: asyncio.Task[None] | None = None

    @property
    def running(self) -> bool:
        return self._task is not None and not self._task.done()

    def note_arrival(self) -> bool:
        """Whether the session is in a hurry, and has no time to pack noise: its solver works two thirds of the time."""
        self._hurried = self.running or time.monotonic() - self.last_active < self._last_seconds / 2
        return self._hurried

    def wake(self, arrival: Arrival | None = None) -> None:
        if not self.running:
            self._task = asyncio.create_task(self._run(arrival))

    async def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _run(self, arrival: Arrival | None) -> None:
        while arrival is not None or self._timeline.queued:
            try:
                await self._finish(self._record.finished, arrival)
                await self.solver.save_if_due()
            except Exception:
                logger.exception("the queue is held up, and will be tried again", extra={"session": self._record.id})
                self.solver.position = None
                await asyncio.sleep(10 * RETRY_SECONDS)
            arrival = None
            self.last_active = time.monotonic()

    async def _finish(self, index: int, arrival: Arrival | None) -> None:
        store = self._timeline.store
        frame = arrival.frame if arrival else await self._context.reading.run(store.read_frame, index)
        solved: tuple[Result, float] | Exception
        self._record.solving_since = time.monotonic()
        try:
            solved = await self.solver.solve(index, frame.measurements)
        except Exception as error:
            logger.exception("a frame failed", extra={"session": self._record.id, "frame": index})
            solved = error
        finally:
            self._record.solving_since = None
        if arrival is not None and not await asyncio.shield(arrival.stored):
            await self.solver.drop()
            return
        outcome, saved = await self._context.writing.run(self._conclude, index, frame, solved)
        self._timeline.unsaved = None if saved else outcome
        self._timeline.publish(outcome.result)
        self._count(outcome)
        while not saved:
            await asyncio.sleep(RETRY_SECONDS)
            saved = await self._context.writing.run(self._save, outcome, logging.DEBUG)
        self._timeline.unsaved = None

    def _conclude(self, index: int, frame: Frame, solved: tuple[Result, float] | Exception) -> tuple[Outcome, bool]:
        outcome = failure(index, frame, solved) if isinstance(solved, Exception) else success(index, frame, *solved)
        if (arrived := self.arrival_times.pop(index, None)) is not None:
            outcome.result.latency_seconds = time.monotonic() - WARM_UP.counted_from(arrived, self._record.settings)
        return outcome, self._save(outcome, logging.ERROR)

    def _save(self, outcome: Outcome, log_level: int) -> bool:
        try:
            self._timeline.store.write_result(outcome.result, outcome.arrays, hurried=self._hurried)
        except Exception as error:
            facts = {"session": self._record.id, "frame": outcome.result.index, "cause": str(error)}
            logger.log(log_level, "a result cannot be saved yet", extra=facts)
            return False
        return True

    def _count(self, outcome: Outcome) -> None:
        metrics, result = self._context.metrics, outcome.result
        (metrics.done if result.status == "done" else metrics.failed).inc()
        if result.seconds is not None:
            metrics.solve.observe(result.seconds)
            self._last_seconds = result.seconds
        if result.latency_seconds is not None:
            metrics.latency.observe(result.latency_seconds)
