"""Routes on the jobs that solve stored frames again: refinement, one clean beat, and draws."""

from contextlib import suppress
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from sblmri.solvers.refine import can_refine
from sblmri_service.engine import Engine, Refinement, SessionRecord, StoredScan
from sblmri_service.errors import ConflictError, NotFoundError
from sblmri_service.http.bodies import read_model
from sblmri_service.http.dependencies import EngineDep, JobsDep, ScanPath, SessionId
from sblmri_service.http.frame_schema import json_content, request_body
from sblmri_service.http.models import Closed, Count, Counter
from sblmri_service.http.problems import documented
from sblmri_service.store.records import Job, JobKind

router = APIRouter(tags=["refinement, one beat and draws"], responses=documented(404))

MOST_TELLING_FIRST = ("running", "queued", "failed", "stopped", "done")

Seed = Annotated[int, Field(strict=True, description="The same seed gives the same draws.")]
First = Annotated[str, Query(description="The session to begin with.")]


class NewBeat(Closed):
    phases: Count = Field(description="How many evenly spaced images, the first at the R wave.")
    draws: Counter = Field(0, description="How many plausible beats to draw as well.")
    seed: Seed = 0


class NewDraws(Closed):
    draws: Count = Field(description="How many plausible series.")
    seed: Seed = 0


BODIES = (NewBeat, NewDraws)
_STARTING: dict[str, Any] = {"status_code": 202, "responses": documented(400, 408, 409, 413, 507)}


@router.post("/sessions/{id}/refine", **_STARTING)
async def refine(id: SessionId, response: Response, engine: EngineDep) -> Refinement:
    """Solve the frames stored so far again, in the background, each with the frames on both sides.

    Live results never change: read the new ones with `refined=true`. Asked again for the same frames, it goes on
    where it stopped; after more frames have come, it starts anew.
    """
    response.headers["Location"] = f"/v1/sessions/{engine.session(id).id}/refine"
    return await engine.refine(id)


@router.get("/sessions/{id}/refine")
async def get_refinement(id: SessionId, engine: EngineDep) -> Refinement:
    """The refinement's progress."""
    return engine.refinement(id)


@router.delete("/sessions/{id}/refine")
async def stop_refining(id: SessionId, engine: EngineDep) -> Refinement:
    """Stop it. The frames refined so far stay."""
    return await engine.stop_refining(id)


@router.post("/sessions/{id}/beat", **_STARTING, openapi_extra=request_body(json_content(NewBeat)))
async def make_beat(id: SessionId, request: Request, response: Response, engine: EngineDep) -> Job:
    """Make one clean beat from all normal beats of a real-time scan. Read its images with `beat=true`."""
    response.headers["Location"] = f"/v1/sessions/{engine.session(id).id}/beat"
    return await engine.start_job(id, "beat", **dict(await read_model(request, NewBeat)))


@router.get("/sessions/{id}/beat")
async def get_beat(id: SessionId, engine: EngineDep) -> Job:
    """Its progress and, once it is done, its `report` of the beats and the breathing."""
    return engine.job(id, "beat")


@router.delete("/sessions/{id}/beat")
async def stop_beat(id: SessionId, engine: EngineDep) -> Job:
    """Stop it."""
    return await engine.stop_job(id, "beat")


@router.post("/sessions/{id}/draws", **_STARTING, openapi_extra=request_body(json_content(NewDraws)))
async def make_draws(id: SessionId, request: Request, response: Response, engine: EngineDep) -> Job:
    """Draw series that are plausible given the data. Any measurement's spread over them is its error bar."""
    response.headers["Location"] = f"/v1/sessions/{engine.session(id).id}/draws"
    return await engine.start_job(id, "draws", **dict(await read_model(request, NewDraws)))


@router.get("/sessions/{id}/draws")
async def get_draws_job(id: SessionId, engine: EngineDep) -> Job:
    """Its progress."""
    return engine.job(id, "draws")


@router.delete("/sessions/{id}/draws")
async def stop_draws(id: SessionId, engine: EngineDep) -> Job:
    """Stop it. The frames drawn so far stay."""
    return await engine.stop_job(id, "draws")


@router.post("/scans/{id}/refine", **_STARTING)
async def refine_scan(id: ScanPath, response: Response, engine: EngineDep, first: First = "") -> Refinement:
    """Refine every session that has frames to refine and is not at it already. The reply sums up all of them."""
    for session in _solvable(engine.scan(id), first):
        if not _is_at(session, "refined"):
            with suppress(NotFoundError):
                await engine.refine(session.id)
    response.headers["Location"] = f"/v1/scans/{quote(id, safe='')}/refine"
    return _summed(engine.scan(id), "refined")


@router.get("/scans/{id}/refine")
async def get_scan_refinement(id: ScanPath, engine: EngineDep) -> Refinement:
    """The progress of its sessions' refinements, summed up."""
    return _summed(engine.scan(id), "refined")


@router.delete("/scans/{id}/refine", responses=documented(507))
async def stop_refining_scan(id: ScanPath, engine: EngineDep, jobs: JobsDep) -> Refinement:
    """Stop them all, and those that an import would start later."""
    await jobs.revise(id, refine=False)
    return await _stop_all(engine, id, "refined")


@router.post("/scans/{id}/beat", **_STARTING, openapi_extra=request_body(json_content(NewBeat)))
async def make_scan_beat(
    id: ScanPath, request: Request, response: Response, engine: EngineDep, first: First = ""
) -> Refinement:
    """Make one clean beat of every session. The reply sums up all of them."""
    options = dict(await read_model(request, NewBeat))
    for session in _solvable(engine.scan(id), first):
        with suppress(NotFoundError):
            await engine.start_job(session.id, "beat", **options)
    response.headers["Location"] = f"/v1/scans/{quote(id, safe='')}/beat"
    return _summed(engine.scan(id), "beat")


@router.get("/scans/{id}/beat")
async def get_scan_beat(id: ScanPath, engine: EngineDep) -> Refinement:
    """The progress of its sessions' beats, summed up."""
    return _summed(engine.scan(id), "beat")


@router.delete("/scans/{id}/beat", responses=documented(507))
async def stop_scan_beat(id: ScanPath, engine: EngineDep, jobs: JobsDep) -> Refinement:
    """Stop them all, and those that an import would start later."""
    await jobs.revise(id, phases=None)
    return await _stop_all(engine, id, "beat")


def _solvable(scan: StoredScan, first: str) -> list[SessionRecord]:
    able = [session for session in scan.records if can_refine(session.settings) and session.frames]
    if not able:
        raise ConflictError("the scan has no frames of k-space under the tracking prior, which this job needs")
    return sorted(able, key=lambda session: session.id != first)


def _is_at(session: SessionRecord, kind: JobKind) -> bool:
    return kind in session.jobs and session.jobs[kind].is_active


async def _stop_all(engine: Engine, scan_id: str, kind: JobKind) -> Refinement:
    """The running one goes last, or the next in the queue would take its place."""
    active = [session for session in engine.scan(scan_id).records if _is_at(session, kind)]
    for session in sorted(active, key=lambda each: each.jobs[kind].status == "running"):
        with suppress(NotFoundError):
            await engine.stop_job(session.id, kind)
    return _summed(engine.scan(scan_id), kind)


def _summed(scan: StoredScan, kind: JobKind) -> Refinement:
    if not (each := [session.jobs[kind] for session in scan.records if kind in session.jobs]):
        raise NotFoundError("this job has not been asked for in any session of the scan")
    telling = min(each, key=lambda job: MOST_TELLING_FIRST.index(job.status))
    frames, finished = sum(job.frames for job in each), sum(job.finished for job in each)
    return Refinement(status=telling.status, frames=frames, finished=finished, error=telling.error)
