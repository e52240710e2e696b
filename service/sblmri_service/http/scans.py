"""Routes on scans."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import ConfigDict, Field

from sblmri_service.errors import ConflictError
from sblmri_service.feeding.origin import Declaration, Origin
from sblmri_service.feeding.rerun import rerun_origin, rerun_sources, scan_name
from sblmri_service.http.bodies import read_model
from sblmri_service.http.dependencies import EngineDep, JobsDep, Limit, Offset, ScanPath
from sblmri_service.http.frame_schema import json_content, request_body
from sblmri_service.http.models import AskedOptions, Name, ScanInfo, ScanPage
from sblmri_service.http.problems import documented

router = APIRouter(tags=["scans"])


class NewRerun(AskedOptions):
    """The settings that are given replace the scan's own, and the others stay."""

    name: Name | None = Field(None, description="The new scan's name (the old one, with what was changed).")
    session: str | None = Field(None, description="Take only this session of the scan.")
    follow: bool = Field(False, description="Take its later frames too, for as long as it goes on.")
    refine: bool = Field(False, description="Refine each session once it has all its frames.")


class NewOrigin(Declaration):
    """What a program that sends a scan frame by frame says about it."""

    model_config = ConfigDict(extra="forbid")


BODIES = (NewRerun, NewOrigin)


@router.get("/scans")
async def list_scans(
    engine: EngineDep,
    jobs: JobsDep,
    offset: Offset = 0,
    limit: Limit = 100,
    search: Annotated[str, Query(description="Text in the scan's id or name, or a session's, in either case.")] = "",
) -> ScanPage:
    """Scans, newest first. A session that names none is a scan by itself."""
    wanted = search.casefold()
    found = [
        scan
        for scan in engine.scans()
        if not wanted
        or any(wanted in text.casefold() for text in (scan.id, scan_name(scan), *(each.name for each in scan.records)))
    ]
    scans = [ScanInfo.of(scan, jobs) for scan in found[offset : offset + limit]]
    return ScanPage(scans=scans, total=len(found), offset=offset, limit=limit)


@router.get("/scans/{id}", responses=documented(404))
async def get_scan(id: ScanPath, engine: EngineDep, jobs: JobsDep) -> ScanInfo:
    """The sessions of one acquisition, how it was made, and how much of it is there."""
    return ScanInfo.of(engine.scan(id), jobs)


@router.delete("/scans/{id}", status_code=204, responses=documented(404))
async def delete_scan(id: ScanPath, engine: EngineDep, jobs: JobsDep) -> None:
    """Stop feeding it, and remove all its sessions."""
    await jobs.stop(id)
    await engine.delete_scan(id)


@router.post("/scans/{id}/stop", responses=documented(404))
async def stop_scan(id: ScanPath, engine: EngineDep, jobs: JobsDep) -> ScanInfo:
    """Stop its import or rerun. The frames so far stay, and the scan says that it is `incomplete`."""
    await jobs.stop(id)
    return ScanInfo.of(engine.scan(id), jobs)


@router.post(
    "/scans/{id}/reruns",
    status_code=201,
    responses=documented(400, 404, 408, 409, 413, 429, 507),
    openapi_extra=request_body(json_content(NewRerun)),
)
async def rerun_scan(id: ScanPath, request: Request, response: Response, engine: EngineDep, jobs: JobsDep) -> ScanInfo:
    """Make a new scan from this one's stored measurements, with other settings. It is fed in the background."""
    asked = await read_model(request, NewRerun)
    changes = asked.model_dump(include={*AskedOptions.model_fields}, exclude_unset=True)
    choices = asked.model_dump(include={"session", "follow", "refine"})
    origin = rerun_origin(engine.scan(id), changes, asked.name, **choices)
    rerun = await jobs.start(origin, rerun_sources(engine, origin))
    response.headers["Location"] = f"/v1/scans/{rerun}"
    return ScanInfo.of(engine.scan(rerun), jobs)


@router.put(
    "/scans/{id}/origin",
    status_code=204,
    responses=documented(400, 404, 408, 409, 413, 507),
    openapi_extra=request_body(json_content(NewOrigin)),
)
async def put_origin(id: ScanPath, request: Request, engine: EngineDep) -> None:
    """Say how a scan that you send was made and how long it will be, so that it shows if it breaks off."""
    said = await read_model(request, NewOrigin)
    if (source := engine.scan(id).origin.get("source", "sender")) != "sender":
        raise ConflictError(f"the server itself keeps the origin of this scan, whose source is {source!r}")
    await engine.note_scan(id, Origin(source="sender", **said.model_dump()).model_dump(mode="json"))
