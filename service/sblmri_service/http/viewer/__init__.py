"""The browser page: its files, which anyone may load, and its own data routes, which the token guards.

The data routes change with the page, so they sit under /v1/internal and stay out of the published OpenAPI schema.
"""

from fastapi import APIRouter

from sblmri_service.http.viewer import demo_route, overview, scan_routes, session_routes
from sblmri_service.http.viewer.page import router as page_router
from sblmri_service.http.viewer.state import lifespan

data_router = APIRouter(prefix="/v1/internal", include_in_schema=False, lifespan=lifespan)
for module in (overview, scan_routes, session_routes, demo_route):
    data_router.include_router(module.router)

__all__ = ["data_router", "page_router"]
