"""One session's state on the workers: restored when missing, advanced by a frame, and saved now and then."""

import asyncio
import logging
import threading
import time
from contextlib import suppress
from dataclasses import replace

from sblmri import Result, SblmriError, SolverError, State
from sblmri.data.measurements import Measurements
from sblmri_service.engine.context import Context
from sblmri_service.engine.replay import REBUILDING_FRAMES, Inheritance, restoration
from sblmri_service.engine.trial import exit_code_of_trial
from sblmri_service.engine.workers import StateLostError
from sblmri_service.store.checkpoints import write_checkpoint
from sblmri_service.store.session import SessionStore

logger = logging.getLogger(__name__)

MOST_LOST_WORKERS = 3
CHECKPOINT_PAUSE_SECONDS = 0.03
"""After each piece of a checkpoint that nobody waits for, so that a frame meets about one."""

REBUILT = (
    f"The server was upgraded, and rebuilt this session's state from its first frame and its last {REBUILDING_FRAMES}. "
    "The error, and a phase without a reference, may change from here on."
)


class SessionSolver:
    """`position` is the frame that the workers' state is ready for, or None if they hold none.

    While `suspect`, each frame has a trial in another process first.
    """

    def __init__(self, session_id: str, store: SessionStore, context: Context) -> None:
        self.position: int | None = None
        self.suspect = False
        self._id = session_id
        self._store = store
        self._context = context
        self._workers = context.workers
        self._inheritance = Inheritance()
        self._last_failed = False
        self._unsaved_frames = 0
        self._unsaved_seconds = 0.0
        self._awaited = threading.Event()
        self._saving: asyncio.Future[None] | None = None

    async def solve(self, index: int, measurements: Measurements) -> tuple[Result, float]:
        """Frame `index`'s result and seconds. After an exception the last good state stands."""
        self._last_failed = True
        if self.suspect:
            if code := await exit_code_of_trial(self._store, index):
                raise SolverError(
                    f"this frame crashed the solver's process (exit code {code}), or ran it out of memory"
                )
            self.suspect = False
        for _ in range(MOST_LOST_WORKERS):
            try:
                is_exact = self.position == index or await self._restore(index)
                result, seconds = await self._advance(index, self._inheritance.given_to(measurements))
                return result if is_exact else replace(result, warnings=(*result.warnings, REBUILT)), seconds
            except StateLostError:
                self.position = None
                logger.warning("a worker was lost", extra={"session": self._id, "frame": index})
        raise SolverError(f"{MOST_LOST_WORKERS} workers in a row died on this frame")

    async def save_if_due(self) -> None:
        config = self._context.config
        if self._unsaved_frames >= config.checkpoint_frames or self._unsaved_seconds >= config.checkpoint_seconds:
            await self.save()

    async def save(self) -> None:
        """Begin a checkpoint, which is written in the background. Every result before `position` must be stored."""
        writing = self._saving is not None and not self._saving.done()
        if writing or self.position is None or self._last_failed or not self._unsaved_frames:
            return
        with suppress(StateLostError):
            state = await self._workers.snapshot(self._id)
            self._awaited.clear()
            self._saving = self._context.saving.run(self._write, self.position, state)
            self._unsaved_frames, self._unsaved_seconds = 0, 0.0

    async def saved(self) -> None:
        if self._saving is not None:
            self._awaited.set()
            await asyncio.shield(self._saving)

    async def drop(self) -> None:
        self.position = None
        await self._workers.drop(self._id)

    async def _advance(self, index: int, measurements: Measurements) -> tuple[Result, float]:
        try:
            outcome = await self._step(measurements)
            self._last_failed = False
            return outcome
        finally:
            self._inheritance.note(measurements, failed=self._last_failed)
            self.position = index + 1

    async def _step(self, measurements: Measurements) -> tuple[Result, float]:
        result, seconds = await self._workers.step(self._id, measurements)
        self._unsaved_frames += 1
        self._unsaved_seconds += seconds
        return result, seconds

    async def _restore(self, index: int) -> bool:
        """Returns whether the state is the very one that the frames so far led to."""
        store, reading = self._store, self._context.reading
        self.position, self._inheritance = None, Inheritance()
        self._unsaved_frames, self._unsaved_seconds = 0, 0.0
        state, steps, is_exact = await reading.run(restoration, store, index, self._inheritance)
        await self._workers.load(self._id, state)
        while (measurements := await reading.run(next, steps, None)) is not None:
            try:
                await self._step(measurements)
            except SolverError:
                # Another release solved this frame. The session goes on without it, and its result stands.
                logger.exception("a frame failed in replay", extra={"session": self._id})
            self._context.metrics.replayed.inc()
        if index:
            logger.info("state restored", extra={"session": self._id, "frame": index, "replayed": self._unsaved_frames})
        if not is_exact:
            self._unsaved_frames = self._context.config.checkpoint_frames  # No later replay could find this state.
        return is_exact

    def _write(self, position: int, state: State) -> None:
        started = time.perf_counter()
        try:
            write_checkpoint(self._store.folder, position, state, lambda: self._awaited.wait(CHECKPOINT_PAUSE_SECONDS))
        except (OSError, SblmriError) as error:
            logger.warning("no checkpoint was saved", extra={"session": self._id, "cause": str(error)})
        else:
            facts = {"session": self._id, "frame": position, "seconds": time.perf_counter() - started}
            logger.debug("checkpoint saved", extra=facts)
