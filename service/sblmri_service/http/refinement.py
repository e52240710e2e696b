"""Routes on a session's refinement."""

from fastapi import APIRouter, Response

from sblmri_service.engine import Refinement
from sblmri_service.http.dependencies import EngineDep, SessionId
from sblmri_service.http.problems import documented

router = APIRouter(prefix="/sessions/{id}/refine", tags=["refinement"], responses=documented(404))


@router.post("", status_code=202, responses=documented(409, 507))
async def refine(id: SessionId, response: Response, engine: EngineDep) -> Refinement:
    """Solve the frames stored so far again, in the background, each with the frames on both sides.

    Live results never change: read the new ones with `refined=true`. Asked again for the same frames, it goes on
    where it stopped; after more frames have come, it starts anew.
    """
    response.headers["Location"] = f"/v1/sessions/{engine.session(id).id}/refine"
    return await engine.refine(id)


@router.get("")
async def get_refinement(id: SessionId, engine: EngineDep) -> Refinement:
    """The refinement's progress."""
    return engine.refinement(id)


@router.delete("")
async def stop_refining(id: SessionId, engine: EngineDep) -> Refinement:
    """Stop it. The frames refined so far stay."""
    return await engine.stop_refining(id)
