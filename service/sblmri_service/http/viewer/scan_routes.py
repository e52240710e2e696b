"""The page's routes for a scan as a whole: its slices, their montage, their refinement, and their files."""

from contextlib import suppress
from typing import Any

import numpy as np
from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse

from sblmri import InvalidInputError
from sblmri.data.geometry import Geometry
from sblmri.solvers.refine import can_refine
from sblmri_service.engine import SessionRecord
from sblmri_service.errors import BusyError, ConflictError, NotFoundError
from sblmri_service.http.dependencies import FrameIndex
from sblmri_service.http.models import SessionInfo
from sblmri_service.http.viewer import exports, scan_files
from sblmri_service.http.viewer.lanes import in_own_thread
from sblmri_service.http.viewer.montage import pack_montage
from sblmri_service.http.viewer.packet import PacketResponse
from sblmri_service.http.viewer.shown import ShownImages, shown_geometry, shown_shape
from sblmri_service.http.viewer.workshop import WorkshopDep

router = APIRouter(prefix="/scans/{id}")


@router.get("")
async def read_scan(id: str, workshop: WorkshopDep) -> dict[str, Any]:
    """For each slice, in order of position, its sessions."""
    scan = workshop.engine.scan(id)
    slices = await workshop.series_lane.run(lambda: [list(map(_described, each)) for each in scan.sessions.slices])
    return {"name": scan.name, "slices": slices}


@router.get("/montage/{t}", response_class=PacketResponse)
async def montage(
    id: str, t: FrameIndex, workshop: WorkshopDep, contrast: int = 0, set: int = 0, refined: bool = False
) -> Response:
    """A slice whose frame is not refined gives the live one, and says so."""
    stack = []
    for session in workshop.engine.scan(id).records:
        if (session.contrast, session.set) == (contrast, set):
            is_refined = refined and session.refined > max(0, min(t, session.finished - 1))
            stack.append(ShownImages(workshop.engine, session.id, is_refined))
    return PacketResponse(await workshop.frame_lane.run(lambda: pack_montage(stack, t)))


@router.post("/refine", status_code=204)
async def refine_scan(id: str, workshop: WorkshopDep, first: str = "") -> None:
    """Every session that has frames to refine and is not at it already, beginning with the one on screen."""
    for session in sorted(workshop.engine.scan(id).records, key=lambda session: session.id != first):
        if can_refine(session.settings) and session.refined < session.frames and not _is_refining(session):
            with suppress(NotFoundError):
                await workshop.engine.refine(session.id)


@router.delete("/refine", status_code=204)
async def stop_refining_scan(id: str, workshop: WorkshopDep) -> None:
    workshop.jobs.refine_no_more(id)
    # The running one goes last, or the next in the queue would take its place.
    active = filter(_is_refining, workshop.engine.scan(id).records)
    for session in sorted(active, key=lambda each: bool(each.refinement and each.refinement.status == "running")):
        with suppress(NotFoundError):
            await workshop.engine.stop_refining(session.id)


@router.get("/files", response_class=StreamingResponse)
async def download_scan(id: str, suffix: str, workshop: WorkshopDep, refined: bool = False) -> Response:
    if suffix not in scan_files.FORMATS:
        raise InvalidInputError("suffix", "one of " + ", ".join(map(repr, scan_files.FORMATS)), ascii(suffix[:20]))
    engine = workshop.engine
    scan = engine.scan(id)
    members = [ShownImages(engine, session.id, refined).for_download() for session in scan.sessions]
    if not all(members) or (workshop.jobs.is_feeding(id) and len(members) > 1):
        raise ConflictError("Some of the scan is not reconstructed yet. Download it when it is complete.")
    if workshop.writing.locked():
        raise BusyError("The server is writing other downloads. Try again when they are done.")
    stem = exports.file_stem(scan.name, scan.records[0].id, refined)
    async with workshop.writing:
        name, content = await in_own_thread(
            lambda: scan_files.write_files(members, stem, suffix, workshop.uploads.folder)
        )
    return workshop.download(scan_files.file_chunks(content), name, "application/octet-stream")


def _is_refining(session: SessionRecord) -> bool:
    return session.refinement is not None and session.refinement.is_active


def _described(session: SessionRecord) -> dict[str, Any]:
    geometry = shown_geometry(session)
    shown = {
        "shape": shown_shape(session),
        "pixel_spacing_mm": geometry.pixel_spacing_mm,
        "edges": geometry.edge_letters(),
        "location": _location(geometry),
    }
    return SessionInfo.of(session).model_dump(mode="json") | {"shown": shown}


def _location(geometry: Geometry) -> str | None:
    """The plane's distance from the origin, after the direction in which it mostly lies: "H 12.5 mm"."""
    if (axes := geometry.axes) is None or geometry.position_mm is None:
        return None
    axis = int(abs(axes[2]).argmax())
    depth = round(float(axes[2] @ geometry.position_mm * np.sign(axes[2, axis])), 1)
    return f"{('RL', 'AP', 'FH')[axis][depth >= 0]} {abs(depth):.1f} mm"
