"""One client's connection. Receiving never waits for sending, so a client may read whenever it likes."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

from sblmri import SblmriError
from sblmri.io.mrd import wire
from sblmri_service.engine import Engine
from sblmri_service.errors import BusyError, StalledError
from sblmri_service.scanner.receiver import ScanReceiver
from sblmri_service.scanner.replies import Replies, last_words
from sblmri_service.scanner.sessions import StoredFrame

logger = logging.getLogger(__name__)

LINGER_SECONDS = 2
CATCH_UP_GAP_SECONDS = 0.02
MESSAGES_PER_TURN = 32
MAX_UNREAD_IMAGES = 200_000
DISCARD_BYTES = 2**16


class MrdConnection:
    """Images wait in the store, not here: one that the client has not read yet costs only its header."""

    def __init__(
        self,
        engine: Engine,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        on_growth: Callable[["MrdConnection"], None],
    ) -> None:
        self._replies: asyncio.Queue[StoredFrame | None] = asyncio.Queue()
        self.receiver = ScanReceiver(engine, self._replies.put_nowait)
        self.last_heard = time.monotonic()
        self.interruption: SblmriError | None = None
        self._engine, self._config, self._reader, self._writer = engine, engine.config, reader, writer
        self._on_growth = on_growth
        self._deadline: asyncio.Timeout | None = None
        self._cutoff = math.inf
        self._receiving = True
        self._closed_by_client = False
        self._waiting: asyncio.Task[None] | None = None

    def interrupt(self, reason: SblmriError, catch_up_seconds: float = 0) -> None:
        """End the scan, after so long at most for messages that have arrived already. Its frames are stored."""
        if self.interruption is None:
            self.interruption, self._cutoff = reason, time.monotonic() + catch_up_seconds
        if self._deadline is not None and not self._deadline.expired():
            self._deadline.reschedule(0)
        if self._waiting is not None:
            self._waiting.cancel()

    async def run(self) -> str | None:
        """Serve the client to the end, and return the fatal error if there was one."""
        sending = asyncio.create_task(self._send_images())
        try:
            error = await self._receive()
            self._receiving, self._closed_by_client = False, error is None
            self._replies.put_nowait(None)
            await self._see_off(sending, error)
        finally:
            sending.cancel()
            self._writer.transport.abort()
        return error

    async def _receive(self) -> str | None:
        try:
            for count in itertools.count(1):
                kind, content = await self._next_message()
                if kind == wire.Kind.CLOSE:
                    break
                await self.receiver.take(kind, content)
                self._check_backlog()
                if count % MESSAGES_PER_TURN == 0:
                    await asyncio.sleep(0)  # Reading what is buffered never yields to the other clients.
            await self.receiver.finish()
            return None
        except SblmriError as error:
            reason = str(error)
        except (asyncio.IncompleteReadError, OSError):
            reason = "the stream ended before its close message (4)"
        except Exception:
            logger.exception("MRD connection failed")
            reason = "the server failed; its log has the details"
        await self.receiver.salvage(reason)
        return reason

    def _check_backlog(self) -> None:
        self._on_growth(self)
        if self._replies.qsize() > MAX_UNREAD_IMAGES:
            raise BusyError(f"{MAX_UNREAD_IMAGES} images wait to be read")

    async def _next_message(self) -> tuple[wire.Kind, Any]:
        kind = wire.message_kind(await self._read(wire.ID_BYTES))
        parser = wire.parse_body(kind, self._config.max_mrd_message_bytes)
        try:
            needed = next(parser)
            while True:
                needed = parser.send(await self._read(needed))
        except StopIteration as end:
            self.last_heard = time.monotonic()
            return kind, end.value

    async def _read(self, count: int) -> bytes:
        """The only wait that an interruption cuts short, so a frame is never dropped on its way to the store."""
        while (now := time.monotonic()) < self._cutoff:
            pause, interrupted = self.receiver.pause_time, self.interruption is not None
            patience = self._config.mrd_timeout_seconds if pause is None else pause - now
            try:
                async with asyncio.timeout(CATCH_UP_GAP_SECONDS if interrupted else patience) as self._deadline:
                    return await self._reader.readexactly(count)
            except TimeoutError:
                if interrupted:
                    break
                if pause is None and self.interruption is None:
                    raise StalledError(f"nothing came for {patience:g} s (the server's mrd_timeout_seconds)") from None
            finally:
                self._deadline = None
            await self.receiver.pause()
        assert self.interruption is not None
        raise self.interruption

    async def _send_images(self) -> str | None:
        """Returns why the rest cannot be sent, if the server stops first."""
        first = await self._replies.get()
        replies = Replies(self._engine, self.receiver.choices.output)
        hooked: asyncio.Queue[StoredFrame | None] = asyncio.Queue()
        masks = asyncio.create_task(self._send_masks(replies, hooked))
        try:
            frames = await self._send_first_series(first, replies, hooked)
            hooked.put_nowait(None)
            if self._config.hook:
                await self._interruptibly(masks)
            if frames and self._closed_by_client:
                further = replies.further(frames, self.receiver.choices, self.receiver.series)
                await self._interruptibly(asyncio.create_task(self._send_all(further)))
        except SblmriError as error:
            return str(error)
        finally:
            masks.cancel()
        return None

    async def _send_first_series(
        self, stored: StoredFrame | None, replies: Replies, hooked: asyncio.Queue[StoredFrame | None]
    ) -> list[StoredFrame]:
        """Each frame as it is solved, and a gated cine as a whole. Returns the frames that further series need."""
        choices, frames, cine = self.receiver.choices, [], []
        while stored is not None and not self._writer.is_closing():
            if stored.cycle and stored.cycle.closed and choices.can_refine:
                cine.append(stored)
                if stored.head.phase == stored.cycle.phases - 1:
                    await self._interruptibly(asyncio.create_task(self._send_all(replies.cine(cine))))
                    cine = []
            else:
                await self._send(await replies.live(stored))
                frames += [stored] * bool(choices.refine or choices.phases)
            if self._config.hook:
                hooked.put_nowait(stored)
            stored = await self._replies.get()
        return frames

    async def _send_masks(self, replies: Replies, hooked: asyncio.Queue[StoredFrame | None]) -> None:
        """Beside the images, which so never wait for a slow hook."""
        with suppress(SblmriError):
            while (stored := await hooked.get()) is not None:
                await self._send(await replies.mask(stored))

    async def _send_all(self, replies: AsyncIterator[bytes]) -> None:
        async for reply in replies:
            await self._send(reply)

    async def _interruptibly(self, task: asyncio.Task[None]) -> None:
        """An interruption ends the wait, and not the job, whose results can then be read over HTTP."""
        self._waiting = task
        if self.interruption is not None:
            task.cancel()
        try:
            return await task
        except asyncio.CancelledError:
            if self.interruption is None or ((current := asyncio.current_task()) and current.cancelling()):
                raise
        raise self.interruption

    async def _send(self, reply: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(reply)
            await self._drain()

    async def _drain(self) -> None:
        """Wait for the client to read. While it is still sending, it may take as long as it likes."""
        while True:
            receiving = self._receiving
            try:
                async with asyncio.timeout(self._config.mrd_timeout_seconds):
                    return await self._writer.drain()
            except OSError:
                if self._writer.is_closing() or not receiving:
                    return self._writer.transport.abort()

    async def _see_off(self, sending: asyncio.Task[str | None], error: str | None) -> None:
        """Send the rest, and take what the client still sends.

        Closing on unread input would reset the connection, and the client would never see the error.
        """
        discarding = asyncio.create_task(self._discard_input())
        try:
            unsent = await sending
            if not self._writer.is_closing():
                self._writer.write(last_words(error or unsent))
                self._writer.transport.set_write_buffer_limits(0)
                await self._drain()
            if not self._writer.is_closing():
                with suppress(OSError):
                    self._writer.write_eof()
            self.last_heard, end = time.monotonic(), time.monotonic() + self._config.mrd_timeout_seconds
            linger = 0.1 if self.interruption else LINGER_SECONDS
            while not discarding.done() and (left := min(self.last_heard + linger, end) - time.monotonic()) > 0:
                await asyncio.wait([discarding], timeout=left)
        finally:
            discarding.cancel()

    async def _discard_input(self) -> None:
        with suppress(OSError):
            while await self._reader.read(DISCARD_BYTES):
                self.last_heard = time.monotonic()
