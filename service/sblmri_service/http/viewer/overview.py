"""What the page asks for once a second, in one reply, and the options that it asks for once."""

import re
import time
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Query
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from sblmri.data import limits
from sblmri.data.settings import SOLVER_OPTIONS
from sblmri_service.engine import StoredScan
from sblmri_service.engine.timeline import is_compiling
from sblmri_service.feeding.answers import reading_options
from sblmri_service.feeding.jobs import Jobs
from sblmri_service.feeding.rerun import scan_name
from sblmri_service.http.shown import shown_shape
from sblmri_service.http.viewer.series import progress
from sblmri_service.http.viewer.state import ViewerDep

router = APIRouter()

OFFERED_SETTINGS = ("method", "prior", "effort")
OFFERED_FORMATS = {
    "dicom": "DICOM series",
    "dcm": "DICOM, one file",
    "nii.gz": "NIfTI",
    "h5": "MRD",
    "npy": "NumPy",
    "mat": "MATLAB",
    "cfl": "BART",
    "gif": "GIF",
    "png": "PNG",
    "csv": "Times and places",
}
"""A format for each writer."""

SILENCE_SECONDS = 10
"""A sender that has not finished its scan is taken to have gone after this long."""

_DATE_WORD = re.compile(r"\d{4}(-\d\d){0,2}-?|\d\d-\d\d|\d\d:(\d\d)?")


class OverviewQuery(BaseModel):
    offset: int = Field(0, ge=0)
    limit: int = Field(50, ge=1, le=200)
    search: str = Field("", max_length=200, description="Words that a scan's names, ids or date must all hold.")
    zone_minutes: int = Field(0, ge=-1440, le=1440, description="How far the browser's clock is ahead of UTC.")
    watch: list[str] = Field([], max_length=2, description="Scans for whose every session the progress is wanted.")


@router.get("/overview")
async def overview(query: Annotated[OverviewQuery, Query()], viewer: ViewerDep) -> JSONResponse:
    scans = viewer.engine.scans()
    found = _found(scans, query.search, query.zone_minutes)
    watched = (scan for scan in scans if scan.id in query.watch)
    return JSONResponse(
        {
            "scans": [_summary(scan, viewer.jobs) for scan in found[query.offset : query.offset + query.limit]],
            "total": len(found),
            "newest": scans[0].id if scans else None,
            "progress": {scan.id: _scan_progress(scan, viewer.jobs) for scan in watched},
        }
    )


@router.get("/options")
async def options(viewer: ViewerDep) -> dict[str, Any]:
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
    formats = [{"format": name, "title": title} for name, title in OFFERED_FORMATS.items()]
    return {"solver": solver, "reading": reading_options(), "formats": formats, "hook": bool(viewer.engine.config.hook)}


def scan_state(scan: StoredScan, jobs: Jobs) -> dict[str, Any]:
    origin = jobs.origin(scan)
    return {
        "origin": origin and origin.model_dump(),
        "incomplete": jobs.shortfall(scan),
        "is_growing": _is_growing(scan, jobs),
    }


def _is_growing(scan: StoredScan, jobs: Jobs) -> bool:
    if not (origin := jobs.origin(scan)) or origin.status != "running":
        return False
    return origin.source != "sender" or time.time() - scan.updated < SILENCE_SECONDS


def _shown_name(scan: StoredScan) -> str:
    return scan_name(scan) or f"Scan {scan.id[:8]}"


def _found(scans: list[StoredScan], search: str, zone_minutes: int) -> list[StoredScan]:
    """Those that hold every word. A scan of just that name comes first, and then those whose name holds the phrase."""
    if not (words := search.casefold().split()):
        return scans

    def rank(scan: StoredScan) -> tuple[bool, bool]:
        name, phrase = " ".join(_shown_name(scan).casefold().split()), " ".join(words)
        return name != phrase, phrase not in name

    return sorted((scan for scan in scans if _holds(scan, words, zone_minutes)), key=rank)


def _holds(scan: StoredScan, words: list[str], zone_minutes: int) -> bool:
    """A bare number would match most dates and ids, so it takes a year, a day or a time, or the start of an id."""
    date = f"{datetime.fromtimestamp(scan.created, UTC) + timedelta(minutes=zone_minutes):%Y-%m-%d %H:%M}"
    names = " ".join([_shown_name(scan), *(session.name for session in scan.records)]).casefold()
    ids = [scan.id.casefold(), *(session.id for session in scan.records)]
    return all(
        word in names
        or (_DATE_WORD.fullmatch(word) and word in date)
        or (len(word) > 5 and any(id.startswith(word) for id in ids))
        for word in words
    )


def _summary(scan: StoredScan, jobs: Jobs) -> dict[str, Any]:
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
        "name": _shown_name(scan),
        "is_rerun": scan.origin.get("source") == "rerun",
        "incomplete": jobs.shortfall(scan),
        "is_growing": _is_growing(scan, jobs),
        "created": datetime.fromtimestamp(scan.created, UTC).isoformat(),
        "only": sessions[0].id if len(sessions) == 1 else None,
        "shape": shown_shape(sessions[0]),
        "slices": len({session.slice for session in sessions}),
        "frames": max(session.finished for session in sessions),
        "frames_per_second": newest.frames_per_second,
        "activity": next((name for name, holds in activities.items() if holds), None),
    }


def _scan_progress(scan: StoredScan, jobs: Jobs) -> dict[str, Any]:
    series = {id: figures for session in scan.records for id, figures in progress(jobs.engine, session).items()}
    return {**scan_state(scan, jobs), "sessions": series}
