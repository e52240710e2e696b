"""Works through one session's queue, in order."""

import asyncio
import logging
import time
from dataclasses import dataclass

from sblmri import Frame, Result
from sblmri.data.stamp import Stamp
from sblmri_service.engine.budget import MEBIBYTE, bytes_of, frame_need
from sblmri_service.engine.combining import can_join
from sblmri_service.engine.context import Context
from sblmri_service.engine.lag import BEHIND, MOST_TOGETHER, Pace, Shortcut
from sblmri_service.engine.outcome import Outcome, failure, pictures_of, summary_of
from sblmri_service.engine.solver import HeldUpError, SessionSolver
from sblmri_service.engine.timeline import Timeline
from sblmri_service.engine.warm_up import COMPILATION
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.receipt import Receipt
from sblmri_service.store.records import FrameResult

logger = logging.getLogger(__name__)

RETRY_SECONDS = 0.5
COMPLAINT_SECONDS = 10
"""Between two lines in the log about one session's lateness."""
MOST_HELD_BYTES = 128 * MEBIBYTE
"""Of the frames that are solved together, and of those that wait in memory for that."""

Solved = tuple[Result, float] | Exception


@dataclass(frozen=True, eq=False)
class Arrival:
    """A frame handed over in memory. `stored` tells, in time, whether it reached the disk."""

    index: int
    frame: Frame
    time: float
    stored: asyncio.Future[bool]


class Runner:
    """The queue is the log on disk. A frame is handed over in memory if it finds that empty, or has a lag to keep."""

    def __init__(self, timeline: Timeline, context: Context) -> None:
        self.solver = SessionSolver(timeline.record.id, timeline.store, context)
        self.last_active = time.monotonic()
        self.noted: dict[int, Shortcut] = {}
        """Shortcuts that were chosen before a restart. Their images may have been shown, so they stand."""
        self.place = Stamp()
        """That of the last frame. One that names no place is where the one before it was."""
        self._timeline = timeline
        self._record = timeline.record
        self._context = context
        self._pace = Pace(self._record.settings, self._record.max_lag_seconds)
        self._arrived: dict[int, float] = {}
        self._held: dict[int, Frame] = {}
        self._under_way_since = float("inf")
        self._complained = float("-inf")
        self._hurried = self._is_stopping = False
        self._working = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None
        self._giving_up: asyncio.Task[None] | None = None
        self._storing: asyncio.Task[None] | None = None
        self._receipt = Receipt(timeline.store.folder)

    @property
    def running(self) -> bool:
        return self._is_solving or (self._storing is not None and not self._storing.done())

    @property
    def _is_solving(self) -> bool:
        return self._task is not None and not self._task.done()

    @property
    def idle_seconds(self) -> float:
        return 0 if self._is_solving else time.monotonic() - self.last_active

    def note_arrival(self) -> bool:
        """Whether the session is in a hurry, and has no time to pack noise: its solver works two thirds of the time."""
        self._hurried = self._is_solving or self.idle_seconds < self._pace.cost / 2
        return self._hurried

    def begin_with(self, arrival: Arrival) -> None:
        """Solve a frame while it is on its way to the disk, if nothing else is to be done."""
        if not self._is_solving and self.solver.position == arrival.index:
            self._task = asyncio.create_task(self._run(arrival))

    def note_stored(self, arrival: Arrival) -> None:
        self._arrived[arrival.index] = arrival.time
        has_room = (len(self._held) + 1) * bytes_of(arrival.frame.measurements) <= MOST_HELD_BYTES
        if self._timeline.queued == 1 or (self._record.max_lag_seconds and has_room):
            self._held[arrival.index] = arrival.frame
        self.wake()

    def wake(self) -> None:
        if not self._is_solving:
            self._task = asyncio.create_task(self._run(None))

    def give_up_memory(self) -> None:
        async def after_this_frame() -> None:
            async with self._working:
                await self._put_away()

        if self._giving_up is None or self._giving_up.done():
            self._giving_up = asyncio.create_task(after_this_frame())

    async def stop(self, *, checkpoint: bool) -> bool:
        """Returns whether it had finished its work."""
        was_solving = self._is_solving
        for task in filter(None, (self._giving_up, self._task)):
            task.cancel()
            await asyncio.wait([task])
        self._is_stopping = True
        settled = await self._stored() and not was_solving
        self._receipt.discard()
        self._record.behind_seconds = None
        try:
            await (self.solver.put_away() if checkpoint and settled else self.solver.drop())
        finally:
            self._context.budget.release(self)
        return settled

    async def _put_away(self) -> None:
        await self._stored()
        await (self.solver.drop() if self._timeline.unsaved else self.solver.put_away())
        self._context.budget.release(self)

    async def _run(self, arrival: Arrival | None) -> None:
        while (arrival is not None or self._timeline.queued) and not self._timeline.store.damage.of_file():
            try:
                async with self._working:
                    await self._finish_next(arrival)
                    if self.solver.is_save_due and await self._stored():
                        await self.solver.save()
            except Exception:
                logger.exception("the queue is held up, and will be tried again", extra={"session": self._record.id})
                await self.solver.drop()
                self._context.budget.release(self)
                self._timeline.notify()
                await asyncio.sleep(10 * RETRY_SECONDS)
            arrival = None
            self.last_active = time.monotonic()
        self._record.behind_seconds = None

    async def _finish_next(self, arrival: Arrival | None) -> None:
        index, began = self._record.finished, time.monotonic()
        shortcut = self._plan(index, arrival)
        try:
            frames = [arrival.frame] if arrival else await self._gather(shortcut)
        except DamagedError as error:
            await self.solver.pass_over(index)
            await self._conclude(Outcome([failure(index, error, stamp=Stamp().following(self.place))]))
            return
        shortcut = self._pace.fitted(shortcut, [frame.measurements for frame in frames])
        await self._reserve(frames, shortcut)
        was_ready = self.solver.position == index
        solved = await self._solve(frames, shortcut, arrival)
        if isinstance(solved, Exception) and len(frames) > 1:  # One of them may be at fault, but not all.
            self.noted[index] = shortcut
            frames, shortcut = frames[:1], shortcut.cut_to(1)
            solved = await self._solve(frames, shortcut, None)
        if arrival is not None and not await asyncio.shield(arrival.stored):
            await self.solver.drop()
            return
        if was_ready:
            self._pace.note(shortcut, time.monotonic() - began)
        await self._conclude(await self._outcome(frames, shortcut, solved), began)
        self._under_way_since = min(self._under_way_since, time.monotonic())

    def _plan(self, index: int, arrival: Arrival | None) -> Shortcut:
        """A frame from before a restart is solved as it was then, since its image may have been shown."""
        now, settings = time.monotonic(), self._record.settings
        if arrival:
            return self._pace.plan(index, [now - arrival.time])
        if index in self.noted or index not in self._arrived:
            return self.noted.get(index) or Shortcut.none(index, settings)
        waiting = range(index, min(self._record.frames, index + MOST_TOGETHER + 1))
        return self._pace.plan(index, [now - self._arrived[t] for t in waiting])

    async def _gather(self, shortcut: Shortcut) -> list[Frame]:
        """Its frames, as far as they can be solved as one. Raises if the first is damaged."""
        frames: list[Frame] = []
        for index in shortcut.frames:
            try:
                frame = self._held.get(index) or await self._context.reading.run(self._timeline.store.read_frame, index)
            except DamagedError:
                if frames:
                    break
                raise
            fits = len(frames) * bytes_of(frame.measurements) < MOST_HELD_BYTES
            if frames and not (fits and can_join(frames[0].measurements, frame.measurements)):
                break
            frames.append(frame)
        return frames

    async def _reserve(self, frames: list[Frame], shortcut: Shortcut) -> None:
        budget = self._context.budget
        need = frame_need(self._record.settings, frames[0].measurements, shortcut.used)
        if not budget.grow(self, need):
            await self._put_away()
            await budget.reserve(self, need)

    async def _solve(self, frames: list[Frame], shortcut: Shortcut, arrival: Arrival | None) -> Solved:
        """A shortcut reaches the disk meanwhile, and before its image is shown, so that replay can take it too."""
        is_new = shortcut != self.noted.get(shortcut.first, Shortcut.none(shortcut.first, self._record.settings))
        noting = asyncio.create_task(self._note(shortcut, arrival)) if is_new else None
        self._record.solving_since = time.monotonic()
        try:
            return await self.solver.solve([frame.measurements for frame in frames], shortcut)
        except HeldUpError:
            raise
        except Exception as error:
            logger.exception("a frame failed", extra={"session": self._record.id, "frame": shortcut.first})
            return error
        finally:
            self._record.solving_since = None
            if noting:
                await noting

    async def _note(self, shortcut: Shortcut, arrival: Arrival | None) -> None:
        if arrival is None or await asyncio.shield(arrival.stored):
            await self._context.writing.run(self._timeline.store.note_shortcut, *shortcut)
            self.noted[shortcut.first] = shortcut

    async def _outcome(self, frames: list[Frame], shortcut: Shortcut, solved: Solved) -> Outcome:
        stamps = []
        for frame in frames:
            self.place = frame.stamp.following(self.place)
            stamps.append(self.place)
        if isinstance(solved, Exception):
            return Outcome([failure(shortcut.first, solved, frames[0], self.place)])
        result, seconds = solved

        def described(index: int, frame: Frame, stamp: Stamp) -> FrameResult:
            found = summary_of(index, result, seconds / len(frames), frame, stamp)
            fields, warnings = shortcut.told(index, self._record.settings)
            return found.model_copy(update=fields | {"warnings": found.warnings + warnings}) if warnings else found

        def make() -> Outcome:
            return Outcome(list(map(described, shortcut.frames, frames, stamps)), pictures_of(result))

        has_to_score = any(frame.reference is not None for frame in frames)
        return await self._context.writing.run(make) if has_to_score else make()

    async def _conclude(self, outcome: Outcome, began: float | None = None) -> None:
        """A result is shown before it is committed if a receipt stands for it meanwhile, or the disk is full."""
        await self._stored()
        for result in outcome.results:
            self._time(result, began)
            self._held.pop(result.index, None)
            self.noted.pop(result.index, None)
        if self._context.hook:
            self._context.hook.mark(outcome)
        is_plain = len(outcome.results) == 1 and bool(outcome.arrays)
        if is_shown := is_plain and self._receipt.keep(outcome.results[0], outcome.arrays):
            self._timeline.store.written.clear()
            self._show(outcome)
        self._storing = asyncio.create_task(self._store(outcome, is_shown))
        if not is_shown:
            await self._stored()

    def _show(self, outcome: Outcome) -> None:
        self._timeline.unsaved = outcome
        self._timeline.publish(outcome.results)
        self._count(outcome)

    async def _store(self, outcome: Outcome, is_shown: bool) -> None:
        timeline = self._timeline
        await asyncio.sleep(0)  # The reply goes first.
        saved = await self._context.writing.run(self._save, outcome, logging.ERROR)
        timeline.is_disk_full = not saved
        if not is_shown:
            self._show(outcome)
        while not (saved or self._is_stopping or timeline.store.damage.of_file()):
            timeline.notify()
            await asyncio.sleep(RETRY_SECONDS)
            saved = await self._context.writing.run(self._save, outcome, logging.DEBUG)
        if saved:
            timeline.unsaved, timeline.is_disk_full = None, False
        if self._context.hook:
            self._context.hook.offer(timeline, outcome)

    async def _stored(self) -> bool:
        """Wait for the last result's commit, and say whether it came."""
        if self._storing is not None and not self._storing.done():
            await asyncio.wait([self._storing])
        return self._timeline.unsaved is None

    def _time(self, result: FrameResult, began: float | None) -> None:
        """A session is not behind for the time that it took to get under way, nor if it is a gated scan, sent whole."""
        if (arrived := self._arrived.pop(result.index, None)) is None:
            return
        now, record = time.monotonic(), self._record
        result.latency_seconds = now - COMPILATION.counted_from(arrived, record.settings)
        since = max(arrived, self._under_way_since)
        warning = self._pace.lateness((began or now) - since, now - since)
        if warning and not (warning == BEHIND and record.cycle):
            result.behind_seconds = max(0.0, result.latency_seconds - (now - (began or now)))
            result.warnings.append(warning)
            if now - self._complained > COMPLAINT_SECONDS:
                self._complained = now
                facts = {"frame": result.index, "lag_seconds": result.latency_seconds, "queued": self._timeline.queued}
                logger.warning("a session has fallen behind", extra={"session": record.id, **facts})
        record.behind_seconds = result.behind_seconds

    def _save(self, outcome: Outcome, log_level: int) -> bool:
        try:
            self._timeline.store.write_results(outcome.results, outcome.arrays, hurried=self._hurried)
        except Exception as error:
            facts = {"session": self._record.id, "frame": outcome.results[0].index, "cause": str(error)}
            logger.log(log_level, "a result cannot be saved yet", extra=facts)
            return False
        finally:
            self._timeline.store.written.set()
        return True

    def _count(self, outcome: Outcome) -> None:
        metrics = self._context.metrics
        if outcome.arrays:
            metrics.solve.observe(sum(result.seconds or 0 for result in outcome.results))
        for result in outcome.results:
            (metrics.done if result.status == "done" else metrics.failed).inc()
            if result.latency_seconds is not None:
                metrics.latency.observe(result.latency_seconds)
            for counter, value in (
                (metrics.behind, result.behind_seconds),
                (metrics.lowered, result.effort),
                (metrics.together, result.solved_with),
            ):
                if value is not None:
                    counter.inc()
