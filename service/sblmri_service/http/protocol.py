"""uvicorn's fast HTTP parser, with the bound on a request's head that it lacks, and a shorter way for a body."""

import asyncio
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

LONGEST_HEAD = 2**16

PROTOCOL = "sblmri.protocol"
"""The key in a request's scope under which a route finds the connection's `BoundedProtocol`."""


class BoundedProtocol(HttpToolsProtocol):
    """Counts what is read between one sign of progress and the next, which covers the URL, headers and trailers."""

    _unparsed = 0

    def data_received(self, data: bytes) -> None:
        if self._unparsed > LONGEST_HEAD:
            self.send_400_response(f"The request's URL and headers are longer than {LONGEST_HEAD} bytes.")
            return
        self._unparsed += len(data)
        super().data_received(data)

    def on_message_begin(self) -> None:
        super().on_message_begin()
        scope: Any = self.scope
        scope[PROTOCOL] = self

    def on_body(self, body: bytes) -> None:
        self._unparsed = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._unparsed = 0
        super().on_message_complete()


class BodyReader(asyncio.BufferedProtocol):
    """Takes over a connection, and has the system put the rest of a body straight into `room`.

    Through the parser each byte is copied five times. The body must have a declared length, all that the parser has
    seen of it must have been received, and `room` must be as long as what is `left`.
    """

    def __init__(self, owner: BoundedProtocol, room: memoryview) -> None:
        self.left = len(room)
        self.changed = asyncio.Event()
        self.lost = False
        self._owner, self._room, self._abandoned = owner, room, False
        self._hand_to(self)

    def abandon(self) -> None:
        """Let go of the room. What is left of a refused body is read and dropped."""
        self._room, self._abandoned = memoryview(bytearray(2**16 if self.left else 0)), True

    def get_buffer(self, sizehint: int) -> memoryview:
        if not self.left:  # The Windows loop may have read on into the next request.
            self._room = memoryview(bytearray(2**16))
            return self._room
        return self._room[: self.left] if self._abandoned else self._room[-self.left :]

    def buffer_updated(self, nbytes: int) -> None:
        if not self.left:
            self._owner.data_received(bytes(self._room[:nbytes]))
            return
        self.left -= nbytes
        self.changed.set()
        if not self.left:
            self._owner.on_message_complete()
            self._owner.parser = httptools.HttpRequestParser(self._owner)  # The old one still waits for the body.
            self._hand_to(self._owner)

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost = True
        self.changed.set()
        self._owner.connection_lost(exc)

    def pause_writing(self) -> None:
        self._owner.pause_writing()

    def resume_writing(self) -> None:
        self._owner.resume_writing()

    def _hand_to(self, protocol: asyncio.BaseProtocol) -> None:
        """uvloop chooses how to read only when it begins to."""
        self._owner.flow.pause_reading()
        self._owner.transport.set_protocol(protocol)
        self._owner.flow.resume_reading()
