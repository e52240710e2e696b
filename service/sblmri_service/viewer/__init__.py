"""The browser page: its files, which anyone may load, and its own data routes, which the token guards."""

from fastapi import APIRouter

from sblmri_service.viewer.page import router as page_router

data_router = APIRouter(prefix="/v1/internal", tags=["internal"])

__all__ = ["data_router", "page_router"]
