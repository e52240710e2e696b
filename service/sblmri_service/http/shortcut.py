"""A short way to the route that every frame takes."""

import re

from fastapi import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from sblmri import SblmriError
from sblmri_service.http.frames import post_frame
from sblmri_service.http.problems import problem_response

_PATH = re.compile(r"/v1/sessions/([0-9a-f]+)/frames")
_WAIT = {b"": True, b"wait=true": True, b"wait=false": False}


class FrameShortcut:
    """Calls `post_frame` directly for the usual spellings of its URL, which spares FastAPI's routing and parameter
    solving on every frame. Any other spelling reaches the same function the long way."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        match = scope.get("method") == "POST" and scope["query_string"] in _WAIT and _PATH.fullmatch(scope["path"])
        if not match:
            return await self._app(scope, receive, send)
        scope["endpoint"] = post_frame
        request = Request(scope, receive)
        try:
            response = await post_frame(match[1], request, request.app.state.engine, _WAIT[scope["query_string"]])
        except SblmriError as error:
            response = problem_response(error)
        return await response(scope, receive, send)
