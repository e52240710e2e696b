"""One session's state on the workers: restored when missing, advanced by a step, and saved now and then."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from sblmri import InvalidInputError, Result, SolverError
from sblmri.data.measurements import Measurements
from sblmri_service.engine.context import Context
from sblmri_service.engine.lag import Shortcut
from sblmri_service.engine.replay import Inheritance, Step, restoration
from sblmri_service.engine.workers import StateLostError
from sblmri_service.store.session import SessionStore

logger = logging.getLogger(__name__)

LONGEST_PAUSE_SECONDS = 60


class HeldUpError(Exception):
    """A step could not be tried, for a cause that is no fault of its frames."""


class SessionSolver:
    """`position` is the frame that the workers' state is ready for, or None if they hold none."""

    def __init__(self, session_id: str, store: SessionStore, context: Context) -> None:
        self.position: int | None = None
        self._id = session_id
        self._store = store
        self._context = context
        self._workers = context.workers
        self._inheritance = Inheritance()
        self._last_failed = False
        self._unsaved_frames = 0
        self._unsaved_seconds = 0.0

    async def solve(self, frames: Sequence[Measurements], shortcut: Shortcut) -> tuple[Result, float]:
        """The result and its seconds. Any exception but `HeldUpError` is these frames' own fault.

        A worker may crash on another session's frame, be killed, or find no memory. So only a crash in a trial,
        where the session has a process to itself, fails a frame. All else is tried again, for as long as it takes.
        """
        losses, needs_trial, self._last_failed = 0, False, True
        while True:
            try:
                return await (self._try_alone if needs_trial else self._solve)(frames, shortcut)
            except (StateLostError, MemoryError) as loss:
                await self.drop()
                crashed = isinstance(loss, StateLostError) and loss.crashed
                if crashed and needs_trial:
                    raise SolverError(f"this frame crashed the solver: {loss}") from None
                losses += 1
                needs_trial = crashed or losses > 1
                facts = {"session": self._id, "frame": shortcut.first, "cause": str(loss) or "no memory", "try": losses}
                logger.warning("a frame is tried again, since its worker was lost or had no memory", extra=facts)
                self._context.metrics.tried_again.inc()
            await asyncio.sleep(min(2 ** min(losses - 3, 10), LONGEST_PAUSE_SECONDS) * (losses > 2))

    async def pass_over(self, index: int) -> None:
        """For a frame that is damaged."""
        if self.position == index:
            await self._context.reading.run(self._inheritance.note_damaged, self._store, index)
            self.position, self._last_failed = index + 1, True

    @property
    def is_save_due(self) -> bool:
        config = self._context.config
        return self._unsaved_frames >= config.checkpoint_frames or self._unsaved_seconds >= config.checkpoint_seconds

    async def save(self) -> None:
        """Begin a checkpoint, which is written in the background. Every result before `position` must be stored."""
        if self.position is not None and self._unsaved_frames and not self._last_failed:
            with suppress(StateLostError):
                if await self._workers.save(self._id, self._store.folder, self.position):
                    self._unsaved_frames, self._unsaved_seconds = 0, 0.0

    async def put_away(self) -> None:
        """Drop the state, once it is saved."""
        await self._workers.saved(self._id)
        await self.save()
        await self.drop()

    async def drop(self) -> None:
        self.position = None
        await self._workers.drop(self._id)

    async def _solve(self, frames: Sequence[Measurements], shortcut: Shortcut) -> tuple[Result, float]:
        if self.position != shortcut.first:
            await self._restore(shortcut.first)
        inheritance = self._inheritance
        try:
            if len(frames) == 1:
                step = inheritance.step_of(frames, shortcut)
            else:
                step = await self._context.reading.run(inheritance.step_of, frames, shortcut)
            result, seconds = await self._step(step, len(frames))
        except Exception:
            if len(frames) == 1:  # Those that fail together are tried again one by one.
                inheritance.note(frames, failed=True)
                self.position = shortcut.last + 1
            raise
        inheritance.note(frames, failed=False)
        self.position, self._last_failed = shortcut.last + 1, False
        if inheritance.warnings:
            result, inheritance.warnings = replace(result, warnings=(*result.warnings, *inheritance.warnings)), []
            self._unsaved_frames = self._context.config.checkpoint_frames  # No later replay could find this state.
        return result, seconds

    async def _try_alone(self, frames: Sequence[Measurements], shortcut: Shortcut) -> tuple[Result, float]:
        async with self._context.trial() as self._workers:
            try:
                solved = await self._solve(frames, shortcut)
                position, self.position = self.position, None
                state = await self._workers.snapshot(self._id)
            except BaseException:
                self.position = None
                raise
            finally:
                self._workers = self._context.workers
        with suppress(StateLostError):
            await self._workers.load(self._id, state)
            self.position = position
        return solved

    async def _step(self, step: Step, frames: int) -> tuple[Result, float]:
        result, seconds = await self._workers.step(self._id, step)
        self._unsaved_frames += frames
        self._unsaved_seconds += seconds
        return result, seconds

    async def _restore(self, index: int) -> None:
        reading, started = self._context.reading, time.monotonic()
        self.position, self._inheritance = None, Inheritance()
        self._unsaved_frames, self._unsaved_seconds = 0, 0.0
        try:
            state, steps = await reading.run(restoration, self._store, index, self._inheritance)
            await self._workers.load(self._id, state)
            del state
            while (taken := await reading.run(next, steps, None)) is not None:
                try:
                    await self._step(taken[1], len(taken[0]))
                except (SolverError, InvalidInputError):
                    # Another release solved this frame. The session goes on without it, and its result stands.
                    logger.exception("a frame failed in replay", extra={"session": self._id})
                self._context.metrics.replayed.inc(len(taken[0]))
        except (StateLostError, MemoryError):
            raise
        except Exception as error:
            raise HeldUpError("the session's state cannot be restored") from error
        self.position = index
        if index:
            facts = {"frame": index, "replayed": self._unsaved_frames, "seconds": time.monotonic() - started}
            logger.info("state restored", extra={"session": self._id, **facts})
