"""The MRD listener: who may connect, and how much all connections together may hold."""

import asyncio
import ipaddress
import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from sblmri import InvalidInputError
from sblmri_service.config import Config
from sblmri_service.engine import Engine
from sblmri_service.errors import BusyError, StartupError, TooLargeError, UnavailableError
from sblmri_service.scanner.choices import Choices
from sblmri_service.scanner.connection import MrdConnection
from sblmri_service.scanner.replies import last_words

logger = logging.getLogger(__name__)

STOP_SECONDS = 3
READ_AHEAD_BYTES = 2**23


@asynccontextmanager
async def listening(engine: Engine, config: Config) -> AsyncIterator[int]:
    try:
        Choices.defaults(config.mrd_config)
    except InvalidInputError as error:
        raise StartupError(f"mrd_config: {error}") from None
    clients = _Clients(engine, config)
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: _Protocol(clients), config.host, config.mrd_port
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 and os.name == "posix" else error
        raise StartupError(f"cannot listen for MRD on {config.host}:{config.mrd_port}: {cause}") from error
    port = server.sockets[0].getsockname()[1]
    logger.info("listening for MRD", extra={"port": port, "allow": list(map(str, config.mrd_allow))})
    try:
        yield port
    finally:
        server.close()
        await clients.stop()


class _Clients:
    def __init__(self, engine: Engine, config: Config) -> None:
        self._engine, self._config = engine, config
        self._tasks: dict[MrdConnection, asyncio.Task[None]] = {}

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if not peer:
            writer.transport.abort()
            return
        address = peer[0]
        if (refusal := self._refusal(address)) is not None:
            logger.warning("MRD client refused", extra={"client": address, "reason": refusal})
            writer.write(last_words(refusal))
            writer.transport.pause_reading()  # type: ignore[attr-defined]
            # Closing at once would reset a client that is sending, and the text would be lost.
            asyncio.get_running_loop().call_later(0.5, writer.transport.abort)
            return
        connection = MrdConnection(self._engine, reader, writer, self._bound_memory)
        self._tasks[connection] = asyncio.create_task(self._serve(connection, address))

    async def stop(self) -> None:
        for connection in self._tasks:
            connection.interrupt(
                UnavailableError("the server is stopping; the frames received so far are stored"), STOP_SECONDS / 3
            )
        if self._tasks:
            _, late = await asyncio.wait(self._tasks.values(), timeout=STOP_SECONDS)
            for task in late:
                task.cancel()
            await asyncio.gather(*late, return_exceptions=True)

    def _refusal(self, text: str) -> str | None:
        address = ipaddress.ip_address(text.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        if not any(address in network for network in self._config.mrd_allow):
            return f"{address} is not among the addresses that may connect (the server's mrd_allow)"
        active, most = [each for each in self._tasks if not each.interruption], self._config.max_mrd_connections
        if len(active) < most:
            return None
        # A scan is never cut off for a newcomer, but a client that has sent no raw data gives up its place.
        idle = min((each for each in active if not each.receiver.readouts), key=lambda c: c.last_heard, default=None)
        reason = f"{most} clients are connected (the server's max_mrd_connections)"
        if idle is None:
            return reason
        idle.interrupt(BusyError(reason))
        return None

    def _bound_memory(self, growing: MrdConnection) -> None:
        """Past the limit, the connection that holds the most ends, and its frames go to the disk as they are."""
        most = self._config.max_buffered_bytes
        if growing.receiver.bytes_held * len(self._tasks) > most:
            held = {each: each.receiver.bytes_held for each in self._tasks if not each.interruption}
            if (total := sum(held.values())) > most:
                error = TooLargeError.over("unfinished frames", f"{most} bytes", "max_buffered_bytes", str(total))
                max(held, key=held.__getitem__).interrupt(error)

    async def _serve(self, connection: MrdConnection, address: str) -> None:
        logger.info("MRD client connected", extra={"client": address})
        try:
            error = await connection.run()
        except Exception:
            logger.exception("MRD connection failed", extra={"client": address})
        else:
            sessions = connection.receiver.session_ids
            facts = {"client": address, "readouts": connection.receiver.readouts, "sessions": sessions, "error": error}
            logger.log(logging.WARNING if error else logging.INFO, "MRD client left", extra=facts)
        finally:
            del self._tasks[connection]


class _Protocol(asyncio.StreamReaderProtocol):
    """A reset ends the stream after the bytes that arrived before it. asyncio would drop those, frames and all."""

    def __init__(self, clients: _Clients) -> None:
        self._incoming = asyncio.StreamReader(READ_AHEAD_BYTES)
        super().__init__(self._incoming, clients.accept)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = transport.get_extra_info("socket")
        super().connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None:
            with suppress(OSError), self._socket.dup() as broken:
                while unread := broken.recv(READ_AHEAD_BYTES):
                    self._incoming.feed_data(unread)
        super().connection_lost(None)
