"""A session as its readers see it: the results so far, and a signal when there are more."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from sblmri_service.engine.context import Context
from sblmri_service.engine.outcome import Outcome
from sblmri_service.engine.warm_up import COMPILATION
from sblmri_service.errors import ConflictError, NotFoundError
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.records import FrameResult, HookOutput, JobKind, SessionRecord
from sblmri_service.store.session import SessionStore

RECENT_RESULTS = 64
WHITE_PERCENTILE = 99.9
LONG_SOLVE_SECONDS = 1
HOOK_MISSED = HookOutput(status="skipped", error="the server stopped before the hook's output was stored")


def is_compiling(record: SessionRecord) -> bool:
    """Whether the session's frame at work waits for the solver to be compiled."""
    return record.solving_since is not None and COMPILATION.holds_up(record.settings)


def solving_seconds(record: SessionRecord) -> float | None:
    """How long the session's frame at work has been in the solver, if that is long."""
    if record.solving_since is None or is_compiling(record):
        return None
    seconds = time.monotonic() - COMPILATION.counted_from(record.solving_since, record.settings)
    return seconds if seconds > LONG_SOLVE_SECONDS else None


class Timeline:
    """Readers keep their own place and pull, so a stalled one costs no memory and holds up nobody.

    `unsaved` is the latest outcome until it is committed, which takes long only while the disk is full.
    `leader` is the session whose calibration this one shares.
    """

    def __init__(self, record: SessionRecord, store: SessionStore, context: Context) -> None:
        self.record = record
        self.store = store
        self.deleted = False
        self.leader: Timeline | None = None
        self.unsaved: Outcome | None = None
        self.is_disk_full = False
        self._context = context
        self._recent: deque[FrameResult] = deque(maxlen=RECENT_RESULTS)
        self._change = asyncio.Event()
        self._window: float | None = None
        self._blank_frames = 0
        self._awaiting_hook: set[int] = set()
        record.hooked = record.finished

    @property
    def queued(self) -> int:
        return self.record.frames - self.record.finished

    @property
    def committed(self) -> int:
        """The results that another process can read."""
        return self.unsaved.results[0].index if self.unsaved else self.record.finished

    def publish(self, results: Iterable[FrameResult]) -> None:
        for result in results:
            self._recent.append(result)
            self.record.finished += 1
            self.record.failed += result.status == "failed"
            self.record.finish_times.append(time.time())
            if result.hook and result.hook.status == "pending":
                self._awaiting_hook.add(result.index)
        self._count_hooked()

    def settle_hook(self, index: int, output: HookOutput) -> None:
        if self._recent and (place := index - self._recent[0].index) >= 0:
            self._recent[place] = self._recent[place].model_copy(update={"hook": output})
        self._awaiting_hook.discard(index)
        self._count_hooked()

    def awaits_hook(self, index: int) -> bool:
        return index in self._awaiting_hook

    def _count_hooked(self) -> None:
        self.record.hooked = min(self._awaiting_hook, default=self.record.finished)
        self.notify()

    def forget_recent(self) -> None:
        self._recent.clear()

    def notify(self) -> None:
        self._change.set()
        self._change = asyncio.Event()

    async def changed(self, timeout: float | None = None) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                return await self._change.wait()
        return False

    async def results(self, offset: int, limit: int, job: JobKind | None = None) -> list[FrameResult]:
        if job:
            count = min(limit, (self.record.jobs[job].finished if job in self.record.jobs else 0) - offset)
            read = self.store.jobs[job].read_results
            return await self._context.reading.run(read, offset, count) if count > 0 else []
        finished, stop = self.record.finished, min(offset + limit, self.record.frames)
        stored = min(finished - len(self._recent), stop)
        recent = [result for result in self._recent if offset <= result.index < stop]
        queued = [
            FrameResult(
                index=t, status="queued", solving_seconds=solving_seconds(self.record) if t == finished else None
            )
            for t in range(max(offset, finished), stop)
        ]
        older = []
        if offset < stored:
            awaiting = set(self._awaiting_hook)
            older = await self._context.reading.run(self.store.read_results, offset, stored - offset)
            for result in older:
                if result.hook and result.hook.status == "pending" and result.index not in awaiting:
                    result.hook = HOOK_MISSED
        return older + recent + queued

    async def result(self, index: int, job: JobKind | None = None) -> FrameResult:
        asked = self.record.jobs.get(job) if job else None
        if job != "beat":
            self.check_index(index)
        elif asked and not 0 <= index < asked.options["phases"]:
            raise NotFoundError(f"no phase {index}: the beat has {asked.options['phases']} phases, counted from 0")
        if index >= 0 and (found := await self.results(index, 1, job)):
            return found[0]
        is_due = asked and asked.is_active and (job == "beat" or index < asked.frames)
        if job != "refined":
            facts = {"frame_status": "queued"} if is_due else {}
            raise ConflictError(f"the {job} job has {'not yet ' if is_due else 'not '}made frame {index}", **facts)
        if is_due:
            raise ConflictError(f"frame {index} is not refined yet", frame_status="queued")
        raise ConflictError(f"frame {index} has not been refined: POST /v1/sessions/{self.record.id}/refine does that")

    def check_index(self, index: int) -> None:
        if not 0 <= index < self.record.frames:
            raise NotFoundError(f"no frame {index}: the session has {self.record.frames} frames, counted from 0")

    async def array(self, index: int, name: str, job: JobKind | None = None) -> np.ndarray:
        result = await self.result(index, job)
        if result.status != "done":
            why = f"it failed ({result.error})" if result.error else "it is still queued"
            raise ConflictError(f"frame {index} has no {name}: {why}", frame_status=result.status)
        if job:
            return await self._context.reading.run(self.store.jobs[job].read_array, index, name)
        if name == "mask" and result.hook and result.hook.status == "pending":
            raise ConflictError(f"frame {index} has no mask yet: its hook has not run", frame_status="queued")
        if self.unsaved is not None and index >= self.unsaved.results[0].index and name in self.unsaved.arrays:
            return self.unsaved.arrays[name]
        if (latest := self.store.latest_array(index, name)) is not None:
            return latest
        return await self._context.reading.run(self.store.read_array, index, name)

    async def window(self, index: int) -> float:
        """The magnitude shown as white: the session's first image that is not blank fixes it for all."""
        while self._window is None and (first := self._blank_frames) <= min(index, self.record.finished - 1):
            with suppress(ConflictError, DamagedError):
                magnitude = abs(await self.array(first, "image"))
                if magnitude.any():
                    self._window = float(np.percentile(magnitude, WHITE_PERCENTILE) or magnitude.max())
            self._blank_frames = max(self._blank_frames, first + 1)
        return self._window or 1.0
