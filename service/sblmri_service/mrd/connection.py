"""One client's connection. Receiving never waits for sending, so a client may read whenever it likes."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Any

from sblmri import SblmriError
from sblmri_service.config import Config
from sblmri_service.engine import Engine
from sblmri_service.errors import BusyError, StalledError, TooLargeError
from sblmri_service.mrd import wire
from sblmri_service.mrd.replies import last_words, reply_to
from sblmri_service.mrd.scan import Scan, StoredFrame

logger = logging.getLogger(__name__)

QUIET_SECONDS = 0.1
"""Longer than the wait between two readouts of a dynamic scan."""

LINGER_SECONDS = 2
MAX_UNREAD_IMAGES = 200_000
DISCARD_BYTES = 2**16


class Connection:
    """Images wait in the store, not here: one that the client has not read yet costs only its header."""

    def __init__(
        self, engine: Engine, config: Config, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._replies: asyncio.Queue[StoredFrame | None] = asyncio.Queue()
        self.scan = Scan(engine, self._replies.put_nowait)
        self.last_heard = time.monotonic()
        self.interruption: SblmriError | None = None
        self._engine, self._config, self._reader, self._writer = engine, config, reader, writer
        self._deadline: asyncio.Timeout | None = None
        self._receiving = True

    def interrupt(self, reason: SblmriError) -> None:
        """End the scan at the next message. What has come so far is stored."""
        self.interruption = self.interruption or reason
        if self._deadline is not None and not self._deadline.expired():
            self._deadline.reschedule(0)

    async def run(self) -> str | None:
        """Serve the client to the end, and return the fatal error if there was one."""
        sending = asyncio.create_task(self._send_images())
        try:
            error = await self._receive()
            self._receiving = False
            self._replies.put_nowait(None)
            await self._see_off(sending, error)
        finally:
            sending.cancel()
            self._writer.transport.abort()
        return error

    async def _receive(self) -> str | None:
        try:
            while (message := await self._next_message())[0] != wire.Kind.CLOSE:
                await self.scan.take(*message)
                self._check_backlog()
            await self.scan.finish()
            return None
        except SblmriError as error:
            reason = str(error)
        except (asyncio.IncompleteReadError, OSError):
            reason = "the stream ended before its close message (4)"
        except Exception:
            logger.exception("MRD connection failed")
            reason = "the server failed; its log has the details"
        await self.scan.salvage()
        return reason

    def _check_backlog(self) -> None:
        if (held := self.scan.bytes_held) > (most := self._config.max_mrd_buffer_bytes):
            raise TooLargeError.over("unfinished frames", f"{most} bytes", "max_mrd_buffer_bytes", str(held))
        if self._replies.qsize() > MAX_UNREAD_IMAGES:
            raise BusyError(f"{MAX_UNREAD_IMAGES} images wait to be read")

    async def _next_message(self) -> tuple[wire.Kind, Any]:
        identifier = None
        if self.scan.has_ripe_frames:
            try:
                async with asyncio.timeout(QUIET_SECONDS):
                    identifier = await self._reader.readexactly(wire.ID_BYTES)
            except TimeoutError:
                await self.scan.pause()
        if self.interruption is not None:
            raise self.interruption
        patience = self._config.mrd_timeout_seconds
        try:
            async with asyncio.timeout(patience) as self._deadline:
                kind = wire.message_kind(identifier or await self._reader.readexactly(wire.ID_BYTES))
                parser = wire.parse_body(kind, self._config.max_mrd_message_bytes)
                try:
                    needed = next(parser)
                    while True:
                        needed = parser.send(await self._reader.readexactly(needed))
                except StopIteration as end:
                    return kind, end.value
        except TimeoutError:
            stalled = StalledError(f"no message came for {patience:g} s (the server's mrd_timeout_seconds)")
            raise self.interruption or stalled from None
        finally:
            self._deadline, self.last_heard = None, time.monotonic()

    async def _send_images(self) -> None:
        while (stored := await self._replies.get()) is not None:
            if not self._writer.is_closing():
                self._writer.write(await reply_to(stored, self._engine, self.scan.choices.output))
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

    async def _see_off(self, sending: asyncio.Task[None], error: str | None) -> None:
        """Send the rest, and take what the client still sends: closing on unread input would reset the connection,
        and the client would never see the error."""
        discarding = asyncio.create_task(self._discard_input())
        try:
            await sending
            if not self._writer.is_closing():
                self._writer.write(last_words(error))
                self._writer.transport.set_write_buffer_limits(0)
                await self._drain()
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
