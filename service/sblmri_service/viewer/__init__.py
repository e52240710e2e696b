"""The browser page: its files, which anyone may load, and its own data routes, which the token guards."""

from fastapi import FastAPI

from sblmri_service.viewer import page


def install(app: FastAPI) -> None:
    app.include_router(page.router)
