"""The page's routes that start and stop its jobs: the demo, and other settings on stored measurements."""

import time
from collections.abc import Iterator
from dataclasses import replace

from fastapi import APIRouter, Request

from sblmri import Frame
from sblmri_service.engine import SessionRecord
from sblmri_service.http.bodies import read_model
from sblmri_service.http.dependencies import SessionId
from sblmri_service.http.models import AskedOptions
from sblmri_service.http.viewer.feeding import Job, Source
from sblmri_service.http.viewer.workshop import WorkshopDep
from sblmri_service.store.session import SessionStore

router = APIRouter()

DEMO_FRAMES = 400
DEMO_ABOUT = "The demo: simulated measurements of a generated phantom."

FOLLOW_SECONDS = 5
"""A rerun keeps following its session until no frame has come for this long."""


@router.delete("/jobs/{id}", status_code=204)
async def end_job(id: str, workshop: WorkshopDep) -> None:
    await workshop.jobs.end(id)


@router.post("/demo", status_code=201)
async def run_demo(workshop: WorkshopDep) -> Job:
    """Returns the job of the first stream, which starts last so that it heads the list of sessions."""
    from sblmri_service.demo import demo_streams  # Its phantom would add a fifth to the server's start.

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
    """A new session, with the same settings but for those given, fed with this one's stored frames."""
    changes = (await read_model(request, AskedOptions)).model_dump(exclude_unset=True)
    session, store = workshop.engine.session(id), workshop.engine.store(id)
    told = ", ".join(value.upper() if name == "method" else f"{name} {value}" for name, value in changes.items())
    source = Source(
        f"{session.name[:900] or session.id[:8]} ({told or 'again'})",
        replace(session.settings, **changes),
        session.geometry,
        lambda: stored_frames(session, store),
        None if _is_live(session) else session.frames,
        place={"interpolated": session.interpolated, "crop": session.crop},
    )
    return await workshop.jobs.start([source], f"The same measurements, with {told or 'the same settings'}.")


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
