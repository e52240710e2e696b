"""The token as a cookie, for the page: an <img> or an EventSource cannot send a header."""

import asyncio
import hashlib
import hmac
import secrets
import time
from contextlib import suppress
from pathlib import Path

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, SecretStr
from starlette.datastructures import Headers
from starlette.requests import cookie_parser

from sblmri import InvalidInputError
from sblmri_service.errors import StorageFullError, UnauthorizedError
from sblmri_service.http.bodies import read_model
from sblmri_service.http.frame_schema import json_content, request_body
from sblmri_service.http.models import Closed
from sblmri_service.http.problems import documented
from sblmri_service.store.sign_ins import SignIns

router = APIRouter(tags=["server"])

COOKIE_SECONDS = 7 * 86400
CREDENTIALS = "sblmri.credentials"
"""Where in a request's scope the guard leaves its `Credentials`, or None if the server has no token."""


class SignIn(Closed):
    token: str


class SignInStatus(BaseModel):
    required: bool
    signed_in: bool


class Credentials:
    """A cookie is a random word. The server keeps its digest under the token, so a new token ends every sign-in."""

    def __init__(self, token: SecretStr, data_dir: Path) -> None:
        self._token = token.get_secret_value().encode()
        self._sign_ins = SignIns(data_dir)

    def admit(self, headers: Headers) -> bool:
        return self.has_token(headers) or self.is_signed_in(self.digest(headers))

    def has_token(self, headers: Headers) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        return scheme.lower() == "bearer" and self.is_token(token)

    def is_token(self, offered: str) -> bool:
        digest = hashlib.sha256(offered.strip().encode(errors="replace")).digest()
        return hmac.compare_digest(digest, hashlib.sha256(self._token).digest())

    def is_signed_in(self, digest: str) -> bool:
        return digest in self._sign_ins

    def digest(self, headers: Headers) -> str:
        """That of a request's cookie."""
        return self._digest(cookie_parser(headers.get("cookie", "")).get(cookie_name(headers.get("host", "")), ""))

    def sign_in(self, headers: Headers) -> str:
        """A new cookie, in place of any that the browser had. Blocks."""
        with suppress(StorageFullError):
            self.sign_out(headers)
        cookie = secrets.token_urlsafe(32)
        self._sign_ins.add(self._digest(cookie), int(time.time()) + COOKIE_SECONDS)
        return cookie

    def sign_out(self, headers: Headers) -> None:
        """Blocks."""
        self._sign_ins.end(self.digest(headers))

    def _digest(self, cookie: str) -> str:
        return hmac.new(self._token, cookie.encode(errors="replace"), "sha256").hexdigest()


def cookie_name(host: str) -> str:
    """Browsers share cookies between the ports of a host, so servers on different ports use different names."""
    port = host.rpartition(":")[2]
    return f"sblmri_{port}" if port.isascii() and port.isdecimal() else "sblmri"


@router.get("/sign-in")
async def get_sign_in(request: Request) -> SignInStatus:
    """Whether this server has a token, and whether this request would be let in."""
    credentials = request.scope[CREDENTIALS]
    return SignInStatus(required=bool(credentials), signed_in=not credentials or credentials.admit(request.headers))


@router.post(
    "/sign-in", status_code=204, responses=documented(400, 408, 413), openapi_extra=request_body(json_content(SignIn))
)
async def sign_in(request: Request, response: Response) -> None:
    """Trade the token for an HttpOnly, SameSite=Strict cookie that lasts a week. Without a token, does nothing."""
    try:
        offered = await read_model(request, SignIn)
    except InvalidInputError:
        raise InvalidInputError("body", 'JSON of the form {"token": "…"}', "something else") from None
    if (credentials := request.scope[CREDENTIALS]) is None:
        return
    if not credentials.is_token(offered.token):
        raise UnauthorizedError("that is not this server's token")
    response.set_cookie(
        cookie_name(request.headers.get("host", "")),
        await asyncio.to_thread(credentials.sign_in, request.headers),
        max_age=COOKIE_SECONDS,
        httponly=True,
        samesite="strict",
        secure=request.headers.get("origin", "").startswith("https:"),
    )


@router.delete("/sign-in", status_code=204)
async def sign_out(request: Request, response: Response) -> None:
    """End the request's cookie on the server, and have the browser forget it. Other browsers stay signed in."""
    if credentials := request.scope[CREDENTIALS]:
        await asyncio.to_thread(credentials.sign_out, request.headers)
    response.delete_cookie(cookie_name(request.headers.get("host", "")), httponly=True, samesite="strict")
