"""Routes for whoever watches the server."""

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel, Field

from sblmri import __version__
from sblmri_service.engine.disk import DiskStatus
from sblmri_service.http.dependencies import EngineDep
from sblmri_service.http.problems import documented

router = APIRouter(tags=["server"], responses=documented(403))

VERSION = __version__


class Health(BaseModel):
    status: str = Field("ok", description="`ok`, or `warning` if there are warnings.")
    version: str = VERSION
    warnings: list[str] = Field([], description="The disk is about to fill, or something stored is damaged.")
    disk: DiskStatus


@router.get("/healthz")
async def get_health(engine: EngineDep) -> Health:
    """Answers with 200 as long as the server runs. Needs no token."""
    warnings = engine.upkeep.warnings
    return Health(status="warning" if warnings else "ok", warnings=warnings, disk=engine.upkeep.disk)


@router.get("/metrics", response_class=PlainTextResponse, responses=documented(401))
async def get_metrics(engine: EngineDep) -> Response:
    """Latency, queue depth, failures and the disk's room, in Prometheus's text format."""
    return Response(generate_latest(engine.metrics.registry), media_type=CONTENT_TYPE_LATEST)
