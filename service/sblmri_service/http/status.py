"""Routes for whoever watches the server."""

from importlib.metadata import version

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel

from sblmri_service.http.dependencies import EngineDep
from sblmri_service.http.problems import documented

router = APIRouter(tags=["server"], responses=documented(403))

VERSION = version("sblmri")


class Health(BaseModel):
    status: str = "ok"
    version: str = VERSION


@router.get("/healthz")
async def get_health() -> Health:
    """Answers as long as the server runs. Needs no token."""
    return Health()


@router.get("/metrics", response_class=PlainTextResponse, responses=documented(401))
async def get_metrics(engine: EngineDep) -> Response:
    """Latency, queue depth and failures, in Prometheus's text format."""
    return Response(generate_latest(engine.metrics.registry), media_type=CONTENT_TYPE_LATEST)
