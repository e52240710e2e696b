"""The application: routes, guard and OpenAPI page around one engine."""

import asyncio
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from sblmri_service.engine import Engine
from sblmri_service.feeding.jobs import Jobs
from sblmri_service.http import (
    events,
    exporting,
    frames,
    images,
    importing,
    scans,
    session_jobs,
    sessions,
    sign_in,
    status,
)
from sblmri_service.http.frame_schema import FRAME_MODELS
from sblmri_service.http.guard import PUBLIC_PATHS, Guard
from sblmri_service.http.models import NewSession
from sblmri_service.http.problems import documented, handle_problems
from sblmri_service.http.viewer import data_router, page_router

DESCRIPTION = (
    "Streaming reconstruction of dynamic MRI. Make a session, post its frames in order, and read each image, "
    "its uncertainty and its error. Research software, not a medical device."
)


BODIES: tuple[type[BaseModel], ...] = (
    NewSession,
    sign_in.SignIn,
    *FRAME_MODELS,
    *scans.BODIES,
    *session_jobs.BODIES,
    *importing.BODIES,
)
"""Those that routes read for themselves, which FastAPI therefore does not know."""


def create_app(engine: Engine) -> FastAPI:
    """The engine must be open while the application serves."""
    app = FastAPI(
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        lifespan=lambda app: app.state.jobs.serving(),
    )
    app.state.jobs, app.state.exporting = Jobs(engine), asyncio.Semaphore(exporting.MOST_WRITING)
    app.state.engine, app.state.config, app.state.buffered_bytes = engine, engine.config, 0
    engine.metrics.buffered_bytes.set_function(lambda: app.state.buffered_bytes)
    for module in (frames, sessions, images, events, session_jobs, scans, importing, exporting, sign_in):
        app.include_router(module.router, prefix="/v1", responses=documented(401, 403, 422))
    for router in (status.router, page_router, data_router):
        app.include_router(router)
    handle_problems(app)
    app.add_middleware(Guard, config=engine.config, metrics=engine.metrics)
    app.openapi = lambda: _openapi(app)  # type: ignore[method-assign]
    return app


def _openapi(app: FastAPI) -> dict[str, Any]:
    if app.openapi_schema is None:
        schema = get_openapi(title="sblmri", version=status.VERSION, description=DESCRIPTION, routes=app.routes)
        _, bodies = models_json_schema(
            [(model, "validation") for model in BODIES],
            ref_template="#/components/schemas/{model}",
        )
        schema["components"]["schemas"] |= bodies["$defs"]
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path in schema["paths"].keys() - PUBLIC_PATHS:
            for operation in schema["paths"][path].values():
                operation["security"] = [{"token": []}, *([] if app.state.config.token else [{}])]
        app.openapi_schema = schema
    return app.openapi_schema
