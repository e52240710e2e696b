"""The page's routes that read a session: a frame's pictures, values over time, and downloads."""

import re
from collections.abc import Callable, Iterator
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from sblmri import InvalidInputError
from sblmri_service.engine import SessionRecord
from sblmri_service.errors import ConflictError, NotFoundError
from sblmri_service.http.dependencies import LARGEST_INDEX, FrameIndex, SessionId
from sblmri_service.http.viewer import exports, packet, traces
from sblmri_service.http.viewer.layers import Layer
from sblmri_service.http.viewer.workshop import Workshop, WorkshopDep

router = APIRouter(prefix="/sessions/{id}")

MOST_TRACED_FRAMES = 64

Level = Annotated[float, Query(ge=-1e100, le=1e100)]


class TraceQuery(traces.Shape):
    start: int = Field(ge=0, le=LARGEST_INDEX)
    stop: int = Field(ge=1, le=LARGEST_INDEX)


class PacketResponse(Response):
    media_type = packet.MEDIA_TYPE


@router.get("/frames/{t}", response_class=PacketResponse)
async def frame_layers(
    id: SessionId, t: FrameIndex, layer: Annotated[list[Layer], Query()], workshop: WorkshopDep
) -> Response:
    if t >= workshop.engine.session(id).finished:
        raise NotFoundError(f"frame {t} has no result")
    return PacketResponse(await workshop.layers(id, t, frozenset(layer)))


@router.get("/line", response_class=PacketResponse)
async def line_profiles(id: SessionId, query: Annotated[TraceQuery, Query()], workshop: WorkshopDep) -> Response:
    return await _trace(workshop, id, query, traces.line_sampler)


@router.get("/region", response_class=PacketResponse)
async def region_means(id: SessionId, query: Annotated[TraceQuery, Query()], workshop: WorkshopDep) -> Response:
    return await _trace(workshop, id, query, traces.region_sampler)


@router.get("/series.npy", response_class=StreamingResponse)
async def series_npy(id: SessionId, workshop: WorkshopDep) -> Response:
    session = workshop.engine.session(id)
    chunks = exports.npy_chunks(workshop.engine.store(id), session.finished)
    return _download(workshop, session, chunks, "npy", "application/octet-stream")


@router.get("/series.gif", response_class=StreamingResponse)
async def series_gif(
    id: SessionId, low: Level, high: Level, rate: Annotated[float, Query(ge=0, le=1e100)], workshop: WorkshopDep
) -> Response:
    session = workshop.engine.session(id)
    if high <= low:
        raise InvalidInputError("high", f"more than low, which is {low:g}", f"{high:g}")
    if not session.finished:
        raise ConflictError("the session has no image yet")
    chunks = exports.windowed_gif_chunks(workshop.engine.store(id), session.finished, low, high, rate)
    return _download(workshop, session, chunks, "gif", "image/gif")


@router.get("/figures.csv", response_class=StreamingResponse)
async def figures_csv(id: SessionId, workshop: WorkshopDep) -> Response:
    session = workshop.engine.session(id)
    chunks = exports.csv_chunks(workshop.engine.store(id), session.name, session.finished)
    return _download(workshop, session, chunks, "csv", "text/csv")


async def _trace(
    workshop: Workshop,
    session_id: str,
    query: TraceQuery,
    sampler: Callable[[traces.Shape, tuple[int, int]], traces.Sampler],
) -> Response:
    store = workshop.engine.store(session_id)
    if not 0 < query.stop - query.start <= MOST_TRACED_FRAMES:
        raise InvalidInputError("stop", f"1 to {MOST_TRACED_FRAMES} frames after start", str(query.stop))
    values = await workshop.series_lane.run(
        lambda: traces.trace(store, sampler(query, store.settings.shape), query.start, query.stop)
    )
    return PacketResponse(packet.pack({"values": values}))


def _download(
    workshop: Workshop, session: SessionRecord, chunks: Iterator[bytes], extension: str, media_type: str
) -> Response:
    """The file takes the session's name, less whatever a header or a file system could misread."""
    stem = re.sub(r"\W+", "-", session.name)[:60].strip("-") or session.id
    disposition = f"attachment; filename=\"{session.id}.{extension}\"; filename*=UTF-8''{quote(stem)}.{extension}"
    headers = {"Content-Disposition": disposition, "Cache-Control": "no-store"}
    return StreamingResponse(workshop.series_lane.stream(chunks), headers=headers, media_type=media_type)
