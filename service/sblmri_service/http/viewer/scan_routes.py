"""The page's routes for a scan as a whole: its slices, and their montage."""

from typing import Any

from fastapi import APIRouter, Response

from sblmri_service.feeding.rerun import scan_name
from sblmri_service.http.dependencies import FrameIndex
from sblmri_service.http.shown import Kind, ShownImages
from sblmri_service.http.viewer.montage import pack_montage
from sblmri_service.http.viewer.overview import scan_state
from sblmri_service.http.viewer.packet import PacketResponse
from sblmri_service.http.viewer.series import described
from sblmri_service.http.viewer.state import ViewerDep

router = APIRouter(prefix="/scans/{id}")


@router.get("")
async def read_scan(id: str, viewer: ViewerDep) -> dict[str, Any]:
    """For each slice, in order of position, its series."""
    scan = viewer.engine.scan(id)
    slices = [
        [each for session in members for each in described(viewer.engine, session)] for members in scan.sessions.slices
    ]
    return {"name": scan_name(scan), "slices": slices, **scan_state(scan, viewer.jobs)}


@router.get("/montage/{t}", response_class=PacketResponse)
async def montage(
    id: str, t: FrameIndex, viewer: ViewerDep, contrast: int = 0, set: int = 0, kind: Kind = "live"
) -> Response:
    """A slice whose frame is not refined gives the live one, and says so."""
    stack = []
    for session in viewer.engine.scan(id).records:
        if (session.contrast, session.set) == (contrast, set):
            is_unrefined = kind == "refined" and session.refined <= max(0, min(t, session.finished - 1))
            stack.append(ShownImages(viewer.engine, session.id, "live" if is_unrefined else kind))
    return PacketResponse(await viewer.frame_executor.run(lambda: pack_montage(stack, t)))
