"""Routes on frames and their results."""

from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from sblmri_service.engine import Engine, FrameResult
from sblmri_service.errors import StorageFullError, UnavailableError
from sblmri_service.http.bodies import buffered_body
from sblmri_service.http.dependencies import EngineDep, FrameIndex, Limit, Offset, SessionId, Which
from sblmri_service.http.frame_body import NPZ_TYPE, read_frame
from sblmri_service.http.frame_schema import BINARY, FRAME_MODELS, json_content, request_body
from sblmri_service.http.models import FramePage
from sblmri_service.http.problems import documented

router = APIRouter(tags=["frames"], responses=documented(404))


@router.post(
    "/sessions/{id}/frames",
    status_code=201,
    response_model=FrameResult,
    response_description="The frame is stored, and is done or failed.",
    responses={
        202: {"model": FrameResult, "description": "The frame is stored; its result comes later."},
        **documented(400, 408, 409, 413, 429, 507),
    },
    openapi_extra=request_body({**json_content(*FRAME_MODELS), NPZ_TYPE: BINARY}),
)
async def post_frame(
    id: SessionId,
    request: Request,
    wait: Annotated[bool, Query(description="With false, reply as soon as the frame is on the disk.")] = True,
) -> Response:
    """Add one frame, as JSON or as an `.npz` of the same fields. Any 2xx means that it is on the disk.

    A repeat with the same `index` and content returns the first result.
    """
    engine: Engine = request.app.state.engine  # As a dependency it would cost a frame 0.2 ms.
    settings = engine.session(id).settings
    async with buffered_body(request) as body:
        content_type = request.headers.get("content-type", "")
        frame, index = await read_frame(body, content_type, settings, engine.config)
        index = await engine.submit(id, frame, index)
    del body, frame  # A frame that waits in a queue does so on the disk.
    if wait:
        with suppress(UnavailableError, StorageFullError):  # The frame is safe, so this is no refusal.
            await engine.wait_for_result(id, index)
    result = await engine.result(id, index)
    status = 201 if wait and result.status != "queued" else 202
    headers = {"Location": f"/v1/sessions/{id}/frames/{index}"}
    return Response(result.model_dump_json(), status, headers, "application/json")


@router.get("/sessions/{id}/frames")
async def list_results(
    id: SessionId, engine: EngineDep, job: Which, offset: Offset = 0, limit: Limit = 10_000
) -> FramePage:
    """The results so far, in order, with queued frames at the end."""
    session = engine.session(id)
    total = session.frames if job is None else session.jobs[job].finished if job in session.jobs else 0
    return FramePage(frames=await engine.results(id, offset, limit, job=job), total=total, offset=offset, limit=limit)


@router.get("/sessions/{id}/frames/{t}", responses=documented(409))
async def get_result(
    id: SessionId,
    t: FrameIndex,
    engine: EngineDep,
    job: Which,
    hook: Annotated[bool, Query(description="Wait until the server's hook is through with this result.")] = False,
) -> FrameResult:
    """One frame's result."""
    result = await engine.result(id, t, job=job)
    return await engine.wait_for_hook(id, t) if hook and result.hook and result.hook.status == "pending" else result
