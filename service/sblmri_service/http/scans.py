"""Routes on scans."""

from typing import Annotated

from fastapi import APIRouter, Path, Query

from sblmri_service.http.dependencies import EngineDep, Limit, Offset
from sblmri_service.http.models import ScanInfo, ScanPage
from sblmri_service.http.problems import documented

router = APIRouter(tags=["scans"])

ScanPath = Annotated[str, Path(description="The scan's id.")]


@router.get("/scans")
async def list_scans(
    engine: EngineDep,
    offset: Offset = 0,
    limit: Limit = 100,
    search: Annotated[str, Query(description="Text in the scan's id or a session's name, in either case.")] = "",
) -> ScanPage:
    """Scans, newest first. A session that names none is a scan by itself."""
    wanted = search.casefold()
    found = [
        scan
        for scan in engine.scans()
        if any(wanted in text.casefold() for text in (scan.id, *(record.name for record in scan.records)))
    ]
    scans = [ScanInfo.of(scan) for scan in found[offset : offset + limit]]
    return ScanPage(scans=scans, total=len(found), offset=offset, limit=limit)


@router.get("/scans/{id}", responses=documented(404))
async def get_scan(id: ScanPath, engine: EngineDep) -> ScanInfo:
    """The sessions of one acquisition."""
    return ScanInfo.of(engine.scan(id))


@router.delete("/scans/{id}", status_code=204, responses=documented(404))
async def delete_scan(id: ScanPath, engine: EngineDep) -> None:
    """Remove all its sessions."""
    await engine.delete_scan(id)
