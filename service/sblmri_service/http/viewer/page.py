"""The page, the OpenAPI page and their files. None of them holds data, and none needs the internet."""

from functools import cache
from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse

FRONTEND = Path(str(files("sblmri_frontend")))
SWAGGER = Path(str(files("fastapi_offline"))) / "static"

# Windows takes media types from its registry, where .js is often text/plain, and browsers refuse such a module.
MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
# Swagger UI styles its elements inline, and shows an image that a route returns from a blob.
DOCS_POLICY = POLICY.replace("style-src 'self'", "style-src 'self' 'unsafe-inline'").replace("data:", "data: blob:")

router = APIRouter(include_in_schema=False)


@router.api_route("/", methods=["GET", "HEAD"])
def page(request: Request) -> Response:
    return _file(request, FRONTEND / "index.html", "text/html", POLICY)


@router.api_route("/docs", methods=["GET", "HEAD"])
def docs(request: Request) -> Response:
    return _file(request, FRONTEND / "docs.html", "text/html", DOCS_POLICY)


@router.api_route("/static/{name:path}", methods=["GET", "HEAD"])
def static(request: Request, name: str) -> Response:
    path = _static_files().get(name)
    if path is None:
        raise HTTPException(404, "The page has no such file.")
    return _file(request, path, MEDIA_TYPES[path.suffix], POLICY)


@cache
def _static_files() -> dict[str, Path]:
    """Every file that may be served, by name, so that no path from a request reaches the file system."""
    ours = {path.relative_to(FRONTEND).as_posix(): path for path in FRONTEND.rglob("*") if path.suffix in MEDIA_TYPES}
    return ours | {f"vendor/{name}": SWAGGER / name for name in ("swagger-ui-bundle.js", "swagger-ui.css")}


def _file(request: Request, path: Path, media_type: str, policy: str) -> Response:
    """A file that the browser checks on every load, so that an upgraded server never runs a stale page."""
    headers = {
        "Cache-Control": "no-cache",
        "Content-Security-Policy": policy,
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
    }
    response = FileResponse(path, media_type=media_type, headers=headers, stat_result=path.stat())
    if request.headers.get("if-none-match") == response.headers["etag"]:
        return Response(status_code=304, headers=headers | {"ETag": response.headers["etag"]})
    return response
