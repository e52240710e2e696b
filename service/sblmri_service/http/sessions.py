"""Routes on sessions."""

import asyncio

from fastapi import APIRouter, Request, Response

from sblmri_service.http.array_body import parse_npy
from sblmri_service.http.bodies import buffered_body, read_model
from sblmri_service.http.dependencies import EngineDep, Limit, Offset, SessionId
from sblmri_service.http.frame_schema import BINARY, json_content, request_body
from sblmri_service.http.models import NewSession, SessionInfo, SessionPage
from sblmri_service.http.problems import documented

router = APIRouter(tags=["sessions"])


@router.post(
    "/sessions",
    status_code=201,
    responses=documented(400, 408, 409, 413, 507),
    openapi_extra=request_body(json_content(NewSession)),
)
async def create_session(request: Request, response: Response, engine: EngineDep) -> SessionInfo:
    """Begin a sequence. The reply holds its `id`, and every setting in force."""
    asked = await read_model(request, NewSession)
    record = await engine.create_session(asked.to_settings(), asked.name or "", asked.to_geometry(), **asked.to_place())
    response.headers["Location"] = f"/v1/sessions/{record.id}"
    return SessionInfo.of(record, engine)


@router.get("/sessions")
async def list_sessions(engine: EngineDep, offset: Offset = 0, limit: Limit = 100) -> SessionPage:
    """Sessions, newest first."""
    records = engine.sessions()
    sessions = [SessionInfo.of(record, engine) for record in records[offset : offset + limit]]
    return SessionPage(sessions=sessions, total=len(records), offset=offset, limit=limit)


@router.get("/sessions/{id}", responses=documented(404))
async def get_session(id: SessionId, engine: EngineDep) -> SessionInfo:
    """A session's settings and progress."""
    return SessionInfo.of(engine.session(id), engine)


@router.delete("/sessions/{id}", status_code=204, responses=documented(404))
async def delete_session(id: SessionId, engine: EngineDep) -> None:
    """Remove a session with its frames and results, and free their disk space."""
    await engine.delete_session(id)


@router.put(
    "/sessions/{id}/coil-maps",
    status_code=204,
    responses=documented(400, 404, 408, 413, 429, 507),
    openapi_extra=request_body({"application/octet-stream": BINARY}),
)
async def put_coil_maps(id: SessionId, request: Request, engine: EngineDep) -> None:
    """Give coil maps, an `.npy` of (coil, y, x), for the frames from the next one on. Otherwise they are estimated."""
    engine.session(id)
    async with buffered_body(request) as body:
        maps = await asyncio.to_thread(parse_npy, "maps", body, engine.config.max_unpacked_bytes)
        await engine.set_maps(id, maps)
