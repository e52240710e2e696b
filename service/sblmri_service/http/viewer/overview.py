"""What the page asks for once a second, in one reply, and the options that it asks for once."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Query
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from sblmri.data import limits
from sblmri.data.settings import SOLVER_OPTIONS
from sblmri_service.engine import SessionRecord, StoredScan
from sblmri_service.engine.timeline import is_compiling, solving_seconds
from sblmri_service.http.viewer.answers import reading_options
from sblmri_service.http.viewer.scan_files import FORMATS
from sblmri_service.http.viewer.shown import shown_shape
from sblmri_service.http.viewer.workshop import WorkshopDep

router = APIRouter()

OFFERED_SETTINGS = ("method", "prior", "effort")


class OverviewQuery(BaseModel):
    offset: int = Field(0, ge=0)
    limit: int = Field(50, ge=1, le=200)
    search: str = Field("", max_length=200, description="Words that a scan's names, ids or date must all hold.")
    zone_minutes: int = Field(0, ge=-1440, le=1440, description="How far the browser's clock is ahead of UTC.")
    watch: list[str] = Field([], max_length=2, description="Scans for whose every session the progress is wanted.")


@router.get("/overview")
async def overview(query: Annotated[OverviewQuery, Query()], workshop: WorkshopDep) -> JSONResponse:
    """`run_id` changes when the server restarts, which ends every job."""
    scans = workshop.engine.scans()
    words = query.search.casefold().split()
    found = [scan for scan in scans if _holds(scan, words, query.zone_minutes)] if words else scans
    watched = (scan for scan in scans if scan.id in query.watch)
    return JSONResponse(
        {
            "scans": list(map(_summary, found[query.offset : query.offset + query.limit])),
            "total": len(found),
            "progress": {scan.id: {session.id: _progress(session) for session in scan.records} for scan in watched},
            "jobs": [job.model_dump() for job in workshop.jobs.listed()],
            "run_id": workshop.jobs.run_id,
        }
    )


@router.get("/options")
async def options() -> dict[str, Any]:
    solver = [
        {
            "name": option.name,
            "title": option.name.capitalize(),
            "about": option.description,
            "default": option.default,
            "choices": get_args(option.kind) or [*range(1, limits.MAX_EFFORT + 1)],
        }
        for option in SOLVER_OPTIONS
        if option.name in OFFERED_SETTINGS
    ]
    formats = [{"suffix": suffix, "title": title} for suffix, title in FORMATS.items()]
    return {"solver": solver, "reading": reading_options(), "formats": formats}


def _holds(scan: StoredScan, words: list[str], zone_minutes: int) -> bool:
    date = datetime.fromtimestamp(scan.created, UTC) + timedelta(minutes=zone_minutes)
    text = " ".join([f"{date:%Y-%m-%d %H:%M}", *(session.name for session in scan.records)]).casefold()
    # An id is matched from its start only, since its digits would match most numbers.
    ids = [scan.id.casefold(), *(session.id for session in scan.records)]
    return all(word in text or (len(word) > 5 and any(id.startswith(word) for id in ids)) for word in words)


def _summary(scan: StoredScan) -> dict[str, Any]:
    sessions = scan.records
    activities = {
        "compiling": any(map(is_compiling, sessions)),
        "solving": any(session.frames > session.finished for session in sessions),
        "refining": any(session.refinement and session.refinement.is_active for session in sessions),
    }
    # A session's rate outlasts its frames by seconds, so the rates of slices that came in turn do not add up.
    newest = max(sessions, key=lambda session: session.updated)
    return {
        "id": scan.id,
        "name": scan.name,
        "created": datetime.fromtimestamp(scan.created, UTC).isoformat(),
        "only": sessions[0].id if len(sessions) == 1 else None,
        "shape": shown_shape(sessions[0]),
        "slices": len({session.slice for session in sessions}),
        "frames": max(session.finished for session in sessions),
        "frames_per_second": newest.frames_per_second,
        "activity": next((name for name, holds in activities.items() if holds), None),
    }


def _progress(session: SessionRecord) -> dict[str, Any]:
    return {
        "frames": session.frames,
        "finished": session.finished,
        "frames_per_second": session.frames_per_second,
        "solving_seconds": solving_seconds(session),
        "compiling": is_compiling(session),
        "refinement": session.refinement and session.refinement.model_dump(),
    }
