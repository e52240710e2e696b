"""Every refusal as JSON that names the field, what was expected and what came."""

import json
import reprlib
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from sblmri import InvalidInputError, SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri_service.errors import RefusalError
from sblmri_service.http.models import Problem

LONGEST_FACT = 500
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}
_MEANINGS = {
    400: "The body cannot be read.",
    401: "The server has a token, and the request did not carry it.",
    403: "The request's Host or Origin is not allowed.",
    404: "No such scan, session, frame or upload.",
    408: "The body stopped arriving.",
    409: "At odds with what is stored.",
    413: "Over a size limit.",
    422: "Invalid input; nothing was changed.",
    429: "The server is busy; retry after the seconds in Retry-After.",
    507: "The disk is full; nothing was changed.",
}


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: {"model": Problem, "description": _MEANINGS[status]} for status in statuses}


def problem_response(error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        error = invalid_input({**first, "loc": first["loc"][1:]})
    headers: Mapping[str, str] = {}
    facts: dict[str, Any]
    if isinstance(error, InvalidInputError):
        status = 422
        facts = {"detail": str(error), "field": error.field, "expected": error.expected, "received": error.received}
    elif isinstance(error, AmbiguousFileError):
        status, facts = 422, {"detail": str(error), "field": error.option, "choices": error.choices}
    elif isinstance(error, RefusalError):
        status, facts = error.status, {"detail": str(error), **error.facts}
    elif isinstance(error, HTTPException):
        status, facts, headers = error.status_code, {"detail": error.detail}, error.headers or {}
    elif isinstance(error, SblmriError):
        status, facts = 422, {"detail": str(error)}
    else:
        status, facts = 500, {"detail": "an internal error; the server's log has the details"}
    body = json.dumps({name: _shortened(value) for name, value in facts.items()})
    return Response(body, status, {**_HEADERS.get(status, {}), **headers}, "application/json")


def invalid_input(error: Mapping[str, Any]) -> InvalidInputError:
    """One of pydantic's errors, in the form of ours."""
    field = ".".join(map(str, error["loc"])) or "body"
    if error["type"] == "missing":
        return InvalidInputError(field, "a value", "nothing")
    if error["type"] == "extra_forbidden":
        return InvalidInputError(field, "a field that /docs lists", "an unknown field")
    expected = error["msg"].removeprefix("Input should be ").removeprefix("Value error, ")
    return InvalidInputError(field, expected, reprlib.repr(error["input"]))


def handle_problems(app: FastAPI) -> None:
    async def reply(request: Request, error: Exception) -> Response:
        response = problem_response(error)
        if response.status_code == 405:
            response.headers["Allow"] = ", ".join(_allowed_methods(request))
        return response

    for kind in (SblmriError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, reply)


def _allowed_methods(request: Request) -> list[str]:
    """The router names the methods of only the first route on a path."""
    return [
        method
        for method in ("GET", "POST", "PUT", "DELETE")
        if any(route.matches({**request.scope, "method": method})[0] == Match.FULL for route in request.app.routes)
    ]


def _shortened(value: Any) -> Any:
    if isinstance(value, str) and len(value) > LONGEST_FACT:
        return f"{value[: LONGEST_FACT // 2]}…{value[-LONGEST_FACT // 2 :]}"
    return value
