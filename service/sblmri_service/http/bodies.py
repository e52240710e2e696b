"""Receiving request bodies within the limits."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TypeVar

from fastapi import Request
from pydantic import BaseModel, ValidationError
from starlette.requests import ClientDisconnect

from sblmri import InvalidInputError
from sblmri_service.errors import BusyError, RefusalError, StalledError, TooLargeError
from sblmri_service.http.json_body import parse_document
from sblmri_service.http.problems import invalid_input

Model = TypeVar("Model", bound=BaseModel)

SETTINGS_BYTES = 2**16


async def body_chunks(request: Request, limit: int, setting: str = "max_body_bytes") -> AsyncIterator[bytes]:
    """The body as it comes. One that declares too much is refused unread, and one that stalls is given up."""
    if (encoding := request.headers.get("content-encoding", "identity")).lower() != "identity":
        raise InvalidInputError("Content-Encoding", "none (an .npz may be compressed inside)", encoding)
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limit:
        raise TooLargeError.over("body", f"{limit} bytes", setting, f"{declared} bytes")
    patience = request.app.state.config.body_timeout_seconds
    stream, received = request.stream(), 0
    while True:
        try:
            async with asyncio.timeout(patience):
                chunk = await anext(stream, None)
        except TimeoutError:
            raise StalledError(f"nothing more of the body came for {patience:g} seconds") from None
        except ClientDisconnect:
            raise RefusalError("the connection closed before the body was complete") from None
        if chunk is None:
            return
        received += len(chunk)
        if received > limit:
            raise TooLargeError.over("body", f"{limit} bytes", setting, "more")
        yield chunk


@asynccontextmanager
async def buffered_body(request: Request) -> AsyncIterator[bytes]:
    """The whole body, counted meanwhile against what all requests may hold. Only bytes that have come count, so a
    sender that declares much and stalls takes nothing from the others."""
    state, held = request.app.state, 0
    limit = min(state.config.max_body_bytes, state.config.max_buffered_bytes)
    chunks = []
    try:
        async for chunk in body_chunks(request, limit):
            held += len(chunk)
            state.buffered_bytes += len(chunk)
            if state.buffered_bytes > state.config.max_buffered_bytes:
                raise BusyError("too many large bodies are arriving (the server's max_buffered_bytes); retry shortly")
            chunks.append(chunk)
        body = b"".join(chunks)
        chunks.clear()
        yield body
    finally:
        state.buffered_bytes -= held


async def read_model(request: Request, model: type[Model]) -> Model:
    """A small JSON body, whatever its Content-Type says: curl's default names a form."""
    config = request.app.state.config
    chunks = body_chunks(request, min(SETTINGS_BYTES, config.max_body_bytes), "limit on a body of settings")
    document = parse_document(b"".join([chunk async for chunk in chunks]), config)
    try:
        return model.model_validate(document)
    except ValidationError as error:
        raise invalid_input(error.errors()[0]) from None
