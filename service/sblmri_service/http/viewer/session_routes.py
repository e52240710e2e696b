"""The page's routes that read a series: a frame's pictures, values over time, and downloads."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from sblmri import InvalidInputError
from sblmri_service.errors import ConflictError, NotFoundError
from sblmri_service.feeding.rerun import scan_name
from sblmri_service.http.dependencies import LARGEST_INDEX, FrameIndex, SessionId
from sblmri_service.http.downloads import attachment, file_stem
from sblmri_service.http.shown import ShownImages
from sblmri_service.http.viewer import exports, traces
from sblmri_service.http.viewer.layers import Layer, pack_layers
from sblmri_service.http.viewer.packet import PacketResponse, pack
from sblmri_service.http.viewer.phase_difference import PhaseChange, PhaseDifference
from sblmri_service.http.viewer.series import images_of
from sblmri_service.http.viewer.state import ViewerDep, ViewerState

router = APIRouter(prefix="/sessions/{id}")

MOST_TRACED_FRAMES = 64
PAIR_PATIENCE_SECONDS = 1

Level = Annotated[float, Query(ge=-1e100, le=1e100)]
Index = Annotated[int, Field(ge=0, le=LARGEST_INDEX)]


class FrameQuery(BaseModel):
    layer: list[Layer] = Field(min_length=1)
    refined: bool = False
    pair: list[str] = Field([], max_length=2, description="The two sessions of the phase difference.")
    baseline: Index = Field(0, description="The frame from which the phase change counts.")


class CurveQuery(traces.DrawnShape):
    refined: bool = False
    minus: str | None = Field(None, description="Trace the phase less this session's, in place of the intensity.")
    baseline: Index | None = Field(None, description="Trace the phase less this frame's, in place of the intensity.")
    band: bool = Field(False, description="Add a region's error bars, from the draws.")


class TraceQuery(CurveQuery):
    start: Index
    stop: Index


class CurveFileQuery(CurveQuery):
    beside: str | None = Field(None, description="The session that it is compared with.")


@router.get("/frames/{t}", response_class=PacketResponse)
async def frame_layers(
    id: SessionId, t: FrameIndex, query: Annotated[FrameQuery, Query()], viewer: ViewerDep
) -> Response:
    engine, names = viewer.engine, frozenset(query.layer)
    for other in (images_of(engine, each, False).session for each in query.pair):
        # The sets of a live slice are solved side by side, so the other one is at most a moment behind.
        if other.finished <= t < other.frames:
            with suppress(TimeoutError):
                await asyncio.wait_for(engine.wait_for_result(other.id, t), PAIR_PATIENCE_SECONDS)
    asked = images_of(engine, id, query.refined)
    if engine.config.hook and asked.kind == "live" and asked.session.hooked <= t < len(asked):
        await engine.wait_for_hook(id, t, promptly=True)
    images, *others = (images_of(engine, each, query.refined) for each in (id, *query.pair))
    if t >= len(images):
        raise NotFoundError(f"frame {t} has no {images.kind} result")
    pair, change = PhaseDifference(*others) if len(others) == 2 else None, PhaseChange(images, query.baseline)
    versions = [images.version_of(query.baseline), *(each.version_of(t) for each in (images, *others))]
    key = (t, names, query.baseline, t < images.session.hooked, *versions)
    return PacketResponse(await viewer.shared_packet(key, lambda: pack_layers(images, t, names, pair, change)))


@router.get("/line", response_class=PacketResponse)
async def line_profiles(id: SessionId, query: Annotated[TraceQuery, Query()], viewer: ViewerDep) -> Response:
    return await _packet(viewer, id, query.model_copy(update={"band": False}), traces.line_sampler)


@router.get("/region", response_class=PacketResponse)
async def region_means(id: SessionId, query: Annotated[TraceQuery, Query()], viewer: ViewerDep) -> Response:
    return await _packet(viewer, id, query, traces.region_sampler)


@router.get("/region.csv", response_class=StreamingResponse)
async def region_csv(id: SessionId, query: Annotated[CurveFileQuery, Query()], viewer: ViewerDep) -> Response:
    """The whole curve, or a refusal: never a part of it."""
    quantity, column = "region-mean", "mean"
    if query.minus is not None:
        quantity, column = "region-phase-difference", "phase_difference_rad"
        images_of(viewer.engine, query.minus, query.refined).for_download()
    elif query.baseline is not None:
        quantity, column = f"region-phase-change-from-frame-{query.baseline}", "phase_change_rad"
    curves = []
    for series_id in filter(None, (id, query.beside)):
        is_refinable = images_of(viewer.engine, series_id, False).is_refinable
        images = images_of(viewer.engine, series_id, query.refined and is_refinable).for_download()
        if query.band and images.drawn < len(images):
            raise ConflictError(f"Only {images.drawn:,} of {len(images):,} frames have error bars. Wait for the rest.")
        curves.append((images, _trace(viewer, images, query, traces.region_sampler)))
    return _download(viewer, curves[0][0], exports.curve_csv_chunks(curves, column), "csv", "text/csv", quantity)


@router.get("/series.npy", response_class=StreamingResponse)
async def series_npy(id: SessionId, viewer: ViewerDep, refined: bool = False) -> Response:
    images = images_of(viewer.engine, id, refined).for_download()
    return _download(viewer, images, exports.npy_chunks(images), "npy", "application/octet-stream")


@router.get("/series.gif", response_class=StreamingResponse)
async def series_gif(
    id: SessionId,
    low: Level,
    high: Level,
    rate: Annotated[float, Query(ge=0, le=1e100)],
    viewer: ViewerDep,
    refined: bool = False,
) -> Response:
    images = images_of(viewer.engine, id, refined).for_download()
    if high <= low:
        raise InvalidInputError("high", f"more than low, which is {low:g}", f"{high:g}")
    if not images:
        raise ConflictError("the session has no image yet")
    return _download(viewer, images, exports.windowed_gif_chunks(images, low, high, rate), "gif", "image/gif")


@router.get("/figures.csv", response_class=StreamingResponse)
async def figures_csv(id: SessionId, viewer: ViewerDep, refined: bool = False) -> Response:
    images = images_of(viewer.engine, id, refined).for_download()
    return _download(viewer, images, exports.csv_chunks(images), "csv", "text/csv", "figures")


SamplerMaker = Callable[[traces.DrawnShape, tuple[int, int]], traces.Sampler]


def _trace(viewer: ViewerState, images: ShownImages, query: CurveQuery, sampler: SamplerMaker) -> traces.Trace:
    sample = sampler(query, images.shape)
    if query.minus is not None:
        if query.band:
            raise InvalidInputError("band", "a curve of one series", "a difference of two")
        base = images_of(viewer.engine, query.minus, query.refined)
        return traces.Trace(PhaseDifference(images, base).at, sample, images.shape)
    if query.baseline is not None:
        change = PhaseChange(images, query.baseline)
        return traces.Trace(change.at, sample, images.shape, change.draws if query.band else None)
    return traces.Trace(images.__getitem__, sample, images.shape, images.draws if query.band else None)


async def _packet(viewer: ViewerState, series_id: str, query: TraceQuery, sampler: SamplerMaker) -> Response:
    images = images_of(viewer.engine, series_id, query.refined)
    if not 0 < query.stop - query.start <= MOST_TRACED_FRAMES:
        raise InvalidInputError("stop", f"1 to {MOST_TRACED_FRAMES} frames after start", str(query.stop))
    trace = _trace(viewer, images, query, sampler)
    values = await viewer.series_executor.run(lambda: trace.over(range(query.start, query.stop)))
    return PacketResponse(pack({"values": values}))


def _download(
    viewer: ViewerState, images: ShownImages, chunks: Iterator[bytes], extension: str, media_type: str, what: str = ""
) -> Response:
    session = images.session
    scan = viewer.engine.scan(session.scan)
    name = session.name if len(scan.records) > 1 else scan_name(scan)
    stem = file_stem(name, session.id, what, images.kind, viewer.jobs.shortfall(scan))
    body = viewer.series_executor.stream(chunks)
    return StreamingResponse(body, headers=attachment(f"{stem}.{extension}"), media_type=media_type)
