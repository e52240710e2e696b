"""The page's routes that start, list and stop its jobs: the demo, and a second method on stored measurements."""

import time
from collections.abc import Iterator
from dataclasses import replace

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from sblmri import Frame
from sblmri.data.settings import Method
from sblmri_service.engine import SessionRecord
from sblmri_service.http.bodies import read_model
from sblmri_service.http.dependencies import SessionId
from sblmri_service.http.models import Closed
from sblmri_service.http.viewer.jobs import Job, Source
from sblmri_service.http.viewer.workshop import WorkshopDep
from sblmri_service.store.session import SessionStore

router = APIRouter()

DEMO_FRAMES = 400
DEMO_ABOUT = "The demo: simulated measurements of a generated phantom."

FOLLOW_SECONDS = 5
"""A second method keeps following its session until no frame has come for this long."""


class JobList(BaseModel):
    jobs: list[Job]
    run_id: str = Field(description="Changes when the server restarts, which ends every job.")


class Rerun(Closed):
    method: Method


@router.get("/jobs")
async def list_jobs(workshop: WorkshopDep) -> JobList:
    return JobList(jobs=workshop.jobs.listed(), run_id=workshop.jobs.run_id)


@router.delete("/jobs/{id}", status_code=204)
async def end_job(id: str, workshop: WorkshopDep) -> None:
    await workshop.jobs.end(id)


@router.post("/demo", status_code=201)
async def run_demo(workshop: WorkshopDep) -> Job:
    """Returns the job of the first stream, which starts last so that it heads the list of sessions."""
    from sblmri_service.demo import demo_streams

    streams = demo_streams(DEMO_FRAMES)
    for job in workshop.jobs.listed():
        if job.state == "running" and (job.name, job.about) == (streams[0].name, DEMO_ABOUT):
            return job
    workshop.jobs.check_room(len(streams))
    for stream in reversed(streams):
        job = await workshop.jobs.start([Source(*stream, count=DEMO_FRAMES, paced=True)], DEMO_ABOUT)
    return job


@router.post("/sessions/{id}/reruns", status_code=201)
async def rerun(id: SessionId, request: Request, workshop: WorkshopDep) -> Job:
    """A new session, with the same settings but for the method, fed with this one's stored frames."""
    method = (await read_model(request, Rerun)).method
    session, store = workshop.engine.session(id), workshop.engine.store(id)
    source = Source(
        f"{session.name[:900] or session.id[:8]} ({method.upper()})",
        replace(session.settings, method=method),
        session.geometry,
        lambda: stored_frames(session, store),
        None if _is_live(session) else session.frames,
    )
    return await workshop.jobs.start([source], f"The same measurements, by {method.upper()}.")


def _is_live(session: SessionRecord) -> bool:
    return time.time() - session.updated < FOLLOW_SECONDS


def stored_frames(session: SessionRecord, store: SessionStore) -> Iterator[Frame]:
    index = 0
    while (index and _is_live(session)) or index < session.frames:
        if index < session.frames:
            yield store.read_frame(index)
            index += 1
        else:
            time.sleep(0.02)
