"""Receiving request bodies within the limits."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from typing import TypeVar

import numpy as np
from fastapi import Request
from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect

from sblmri import InvalidInputError
from sblmri_service.errors import BusyError, RefusalError, StalledError, TooLargeError
from sblmri_service.http.json_body import parse_document
from sblmri_service.http.problems import invalid_input
from sblmri_service.http.protocol import PROTOCOL, BodyReader

Model = TypeVar("Model", bound=BaseModel)

T = TypeVar("T")
Body = bytes | memoryview

SETTINGS_BYTES = 2**16
QUICK_BYTES = 8 * 2**20
"""A body that declares no more is received into one block, and read from there."""

CUT_SHORT = "the connection closed before the body was complete"


async def body_chunks(request: Request, limit: int, setting: str = "max_body_bytes") -> AsyncGenerator[bytes, None]:
    """The body as it comes. One that declares too much is refused unread, and one that stalls is given up."""
    if (encoding := request.headers.get("content-encoding", "identity")).lower() != "identity":
        raise InvalidInputError("Content-Encoding", "none (an .npz may be compressed inside)", encoding)
    if (declared := _declared_length(request)) > limit:
        raise TooLargeError.over("body", f"{limit} bytes", setting, f"{declared} bytes")
    received = 0
    async with aclosing(request.stream()) as stream:
        while chunk := await _unless_stalled(request, anext(stream, b"")):
            received += len(chunk)
            if received > limit:
                raise TooLargeError.over("body", f"{limit} bytes", setting, "more")
            yield chunk


@asynccontextmanager
async def buffered_body(request: Request) -> AsyncIterator[Body]:
    """The whole body, counted meanwhile against what all requests may hold. Only bytes that have come count, so a
    sender that declares much and stalls takes nothing from the others."""
    state, held = request.app.state, 0

    def count(size: int) -> None:
        nonlocal held
        held += size
        state.buffered_bytes += size
        if state.buffered_bytes > state.config.max_buffered_bytes:
            raise BusyError("too many large bodies are arriving (the server's max_buffered_bytes); retry shortly")

    try:
        yield await _whole(request, min(state.config.max_body_bytes, state.config.max_buffered_bytes), count)
    finally:
        state.buffered_bytes -= held


async def read_model(request: Request, model: type[Model]) -> Model:
    """A small JSON body, whatever its Content-Type says: curl's default names a form."""
    config = request.app.state.config
    chunks = body_chunks(request, min(SETTINGS_BYTES, config.max_body_bytes), "limit on a body of settings")
    return validated(model, parse_document(b"".join([chunk async for chunk in chunks]), config))


def validated(model: type[Model], document: object) -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        raise invalid_input(error.errors()[0]) from None


async def _whole(request: Request, limit: int, count: Callable[[int], None]) -> Body:
    declared, found = _declared_length(request), []
    async with aclosing(body_chunks(request, limit)) as chunks:
        async for chunk in chunks:
            count(len(chunk))
            if len(chunk) < declared <= QUICK_BYTES and PROTOCOL in request.scope:
                return await _read_in_place(request, chunk, declared, count)
            found.append(chunk)
    return b"".join(found)


async def _read_in_place(request: Request, start: bytes, length: int, count: Callable[[int], None]) -> memoryview:
    block, left = np.empty(length, np.uint8).data, length - len(start)
    block[: len(start)] = start
    reader = BodyReader(request.scope[PROTOCOL], block[len(start) :])
    try:
        while left:
            if reader.lost:
                raise RefusalError(CUT_SHORT)
            await _unless_stalled(request, reader.changed.wait())
            reader.changed.clear()
            count(left - reader.left)
            left = reader.left
    finally:
        reader.abandon()
    return block


async def _unless_stalled(request: Request, progress: Awaitable[T]) -> T:
    patience = request.app.state.config.body_timeout_seconds
    try:
        async with asyncio.timeout(patience):
            return await progress
    except TimeoutError:
        raise StalledError(f"nothing more of the body came for {patience:g} seconds") from None
    except ClientDisconnect:
        raise RefusalError(CUT_SHORT) from None


def _declared_length(request: Request) -> int:
    """Zero if there is none."""
    declared = request.headers.get("content-length", "")
    return int(declared) if declared.isdecimal() else 0
