"""The token as a cookie, for the page: an <img> or an EventSource cannot send a header."""

import hashlib
import hmac
import time

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, SecretStr
from starlette.datastructures import Headers
from starlette.requests import cookie_parser

from sblmri import InvalidInputError
from sblmri_service.errors import UnauthorizedError
from sblmri_service.http.bodies import read_model
from sblmri_service.http.frame_schema import json_content, request_body
from sblmri_service.http.models import Closed
from sblmri_service.http.problems import documented

router = APIRouter(tags=["server"])

COOKIE_SECONDS = 7 * 86400


class SignIn(Closed):
    token: str


class SignInStatus(BaseModel):
    required: bool
    signed_in: bool


class Credentials:
    """The cookie is an expiry time signed with the token, so it outlives a restart and does not hold the token."""

    def __init__(self, token: SecretStr) -> None:
        self._token = token.get_secret_value().encode()

    def admit(self, headers: Headers) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        cookie = cookie_parser(headers.get("cookie", "")).get(cookie_name(headers.get("host", "")), "")
        return (scheme.lower() == "bearer" and self.is_token(token)) or self._is_cookie(cookie)

    def is_token(self, offered: str) -> bool:
        digest = hashlib.sha256(offered.strip().encode(errors="replace")).digest()
        return hmac.compare_digest(digest, hashlib.sha256(self._token).digest())

    def cookie(self, expires: int) -> str:
        return f"{expires}.{hmac.new(self._token, f'sign-in until {expires}'.encode(), 'sha256').hexdigest()}"

    def _is_cookie(self, offered: str) -> bool:
        expires = offered.partition(".")[0]
        if not (offered.isascii() and expires.isdecimal() and len(expires) < 20 and int(expires) > time.time()):
            return False
        return hmac.compare_digest(offered, self.cookie(int(expires)))


def cookie_name(host: str) -> str:
    """Browsers share cookies between the ports of a host, so servers on different ports use different names."""
    port = host.rpartition(":")[2]
    return f"sblmri_{port}" if port.isascii() and port.isdecimal() else "sblmri"


@router.get("/sign-in")
async def get_sign_in(request: Request) -> SignInStatus:
    """Whether this server has a token, and whether this request would be let in."""
    token = request.app.state.config.token
    return SignInStatus(required=bool(token), signed_in=not token or Credentials(token).admit(request.headers))


@router.post(
    "/sign-in", status_code=204, responses=documented(400, 408, 413), openapi_extra=request_body(json_content(SignIn))
)
async def sign_in(request: Request, response: Response) -> None:
    """Trade the token for an HttpOnly, SameSite=Strict cookie that lasts a week. Without a token, does nothing."""
    try:
        offered = await read_model(request, SignIn)
    except InvalidInputError:
        raise InvalidInputError("body", 'JSON of the form {"token": "…"}', "something else") from None
    if (token := request.app.state.config.token) is None:
        return
    credentials = Credentials(token)
    if not credentials.is_token(offered.token):
        raise UnauthorizedError("that is not this server's token")
    response.set_cookie(
        cookie_name(request.headers.get("host", "")),
        credentials.cookie(int(time.time()) + COOKIE_SECONDS),
        max_age=COOKIE_SECONDS,
        httponly=True,
        samesite="strict",
        secure=request.headers.get("origin", "").startswith("https:"),
    )


@router.delete("/sign-in", status_code=204)
async def sign_out(request: Request, response: Response) -> None:
    """Have the browser forget the cookie."""
    response.delete_cookie(cookie_name(request.headers.get("host", "")), httponly=True, samesite="strict")
