"""The route that streams results as server-sent events."""

from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from typing import Annotated

from fastapi import APIRouter, Header, Query
from fastapi.responses import StreamingResponse

from sblmri_service.engine import Engine
from sblmri_service.errors import NotFoundError
from sblmri_service.http.dependencies import LARGEST_INDEX, EngineDep, SessionId
from sblmri_service.http.problems import documented

router = APIRouter(tags=["frames"], responses=documented(404))

HEARTBEAT_SECONDS = 4


class EventStream(StreamingResponse):
    media_type = "text/event-stream"


@router.get("/sessions/{id}/events", response_class=EventStream)
async def follow_results(
    id: SessionId,
    engine: EngineDep,
    start: Annotated[int, Query(ge=0, le=LARGEST_INDEX, description="The first frame to send.")] = 0,
    last_event_id: Annotated[
        int | None, Header(ge=-1, le=LARGEST_INDEX, description="The last frame seen. It overrides `start`.")
    ] = None,
) -> EventStream:
    """One event for each result, in order: `id` is the frame's index, and `data` the result's JSON.

    The stream stays open for later frames. If the session is removed, it ends with an event named `deleted`.
    """
    engine.session(id)
    events = _events(engine, id, start if last_event_id is None else last_event_id + 1)
    return EventStream(events, headers={"Cache-Control": "no-store", "X-Accel-Buffering": "no"})


async def _events(engine: Engine, session_id: str, start: int) -> AsyncIterator[str]:
    yield ": connected\n\n"
    with suppress(NotFoundError):
        async with aclosing(engine.batches(session_id, start, HEARTBEAT_SECONDS)) as batches:
            async for batch in batches:
                yield "".join(f"id: {each.index}\ndata: {each.model_dump_json()}\n\n" for each in batch) or ": idle\n\n"
    if not engine.closing:
        yield "event: deleted\ndata: {}\n\n"
