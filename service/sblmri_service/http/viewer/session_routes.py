"""The page's routes that read a session: a frame's pictures, values over time, and downloads."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from sblmri import InvalidInputError
from sblmri_service.errors import ConflictError, NotFoundError
from sblmri_service.http.dependencies import LARGEST_INDEX, FrameIndex, SessionId
from sblmri_service.http.viewer import exports, traces
from sblmri_service.http.viewer.layers import Layer, pack_layers
from sblmri_service.http.viewer.packet import PacketResponse, pack
from sblmri_service.http.viewer.phase_difference import PhaseDifference
from sblmri_service.http.viewer.shown import ShownImages
from sblmri_service.http.viewer.workshop import Workshop, WorkshopDep

router = APIRouter(prefix="/sessions/{id}")

MOST_TRACED_FRAMES = 64
PAIR_PATIENCE_SECONDS = 1

Level = Annotated[float, Query(ge=-1e100, le=1e100)]


class FrameQuery(BaseModel):
    layer: list[Layer] = Field(min_length=1)
    refined: bool = False
    pair: list[str] = Field([], max_length=2, description="The two sessions of the phase difference.")


class TraceQuery(traces.DrawnShape):
    start: int = Field(ge=0, le=LARGEST_INDEX)
    stop: int = Field(ge=1, le=LARGEST_INDEX)
    refined: bool = False
    minus: str | None = Field(None, description="Trace the phase less this session's, in place of the intensity.")


@router.get("/frames/{t}", response_class=PacketResponse)
async def frame_layers(
    id: SessionId, t: FrameIndex, query: Annotated[FrameQuery, Query()], workshop: WorkshopDep
) -> Response:
    engine, names = workshop.engine, frozenset(query.layer)
    for other in query.pair:
        # The sets of a live slice are solved side by side, so the other one is at most a moment behind.
        if engine.session(other).finished <= t < engine.session(other).frames:
            with suppress(TimeoutError):
                await asyncio.wait_for(engine.wait_for_result(other, t), PAIR_PATIENCE_SECONDS)
    images, *others = (ShownImages(engine, each, query.refined) for each in (id, *query.pair))
    if t >= len(images):
        raise NotFoundError(f"frame {t} has no {'refined ' * query.refined}result")
    pair = PhaseDifference(*others) if len(others) == 2 else None
    key = (t, names, *(each.version_of(t) for each in (images, *others)))
    return PacketResponse(await workshop.shared_packet(key, lambda: pack_layers(images, t, names, pair)))


@router.get("/line", response_class=PacketResponse)
async def line_profiles(id: SessionId, query: Annotated[TraceQuery, Query()], workshop: WorkshopDep) -> Response:
    return await _trace(workshop, id, query, traces.line_sampler)


@router.get("/region", response_class=PacketResponse)
async def region_means(id: SessionId, query: Annotated[TraceQuery, Query()], workshop: WorkshopDep) -> Response:
    return await _trace(workshop, id, query, traces.region_sampler)


@router.get("/series.npy", response_class=StreamingResponse)
async def series_npy(id: SessionId, workshop: WorkshopDep, refined: bool = False) -> Response:
    images = ShownImages(workshop.engine, id, refined).for_download()
    return _download(workshop, images, exports.npy_chunks(images), "npy", "application/octet-stream")


@router.get("/series.gif", response_class=StreamingResponse)
async def series_gif(
    id: SessionId,
    low: Level,
    high: Level,
    rate: Annotated[float, Query(ge=0, le=1e100)],
    workshop: WorkshopDep,
    refined: bool = False,
) -> Response:
    images = ShownImages(workshop.engine, id, refined).for_download()
    if high <= low:
        raise InvalidInputError("high", f"more than low, which is {low:g}", f"{high:g}")
    if not images:
        raise ConflictError("the session has no image yet")
    return _download(workshop, images, exports.windowed_gif_chunks(images, low, high, rate), "gif", "image/gif")


@router.get("/figures.csv", response_class=StreamingResponse)
async def figures_csv(id: SessionId, workshop: WorkshopDep, refined: bool = False) -> Response:
    images = ShownImages(workshop.engine, id, refined).for_download()
    return _download(workshop, images, exports.csv_chunks(images), "csv", "text/csv")


async def _trace(
    workshop: Workshop,
    session_id: str,
    query: TraceQuery,
    sampler: Callable[[traces.DrawnShape, tuple[int, int]], traces.Sampler],
) -> Response:
    images = ShownImages(workshop.engine, session_id, query.refined)
    if not 0 < query.stop - query.start <= MOST_TRACED_FRAMES:
        raise InvalidInputError("stop", f"1 to {MOST_TRACED_FRAMES} frames after start", str(query.stop))
    base = None if query.minus is None else ShownImages(workshop.engine, query.minus, query.refined)
    picture = images.__getitem__ if base is None else PhaseDifference(images, base).at
    values = await workshop.series_lane.run(
        lambda: traces.trace(picture, sampler(query, images.shape), images.shape, range(query.start, query.stop))
    )
    return PacketResponse(pack({"values": values}))


def _download(
    workshop: Workshop, images: ShownImages, chunks: Iterator[bytes], extension: str, media_type: str
) -> Response:
    stem = exports.file_stem(images.session.name, images.session.id, images.refined)
    return workshop.download(chunks, f"{stem}.{extension}", media_type)
