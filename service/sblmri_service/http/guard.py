"""Who may ask: the checks on Host, Origin and the token, made before a request reaches any route."""

import asyncio
import ipaddress
import logging
import re
from collections.abc import Callable
from functools import partial

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sblmri_service.config import Config, is_loopback
from sblmri_service.engine.metrics import Metrics
from sblmri_service.errors import ForbiddenError, RefusalError, UnauthorizedError, UnavailableError
from sblmri_service.http.problems import problem_response
from sblmri_service.http.sign_in import CREDENTIALS, Credentials

logger = logging.getLogger(__name__)

PUBLIC_PATHS = ("/", "/docs", "/openapi.json", "/healthz", "/favicon.ico", "/v1/sign-in")
PUBLIC_PREFIX = "/static/"
_HOST = re.compile(r"(?:\[(?P<address>[0-9a-f:.]+)\]|(?P<name>[^\s:/@\[\]]+))(?::[0-9]*)?")


class _SignedOutError(Exception):
    """Ends a stream of events, or a download, whose cookie has been ended since it began."""


class Guard:
    """Plain ASGI middleware. A path needs the token unless it is listed as public, so new routes are guarded."""

    def __init__(self, app: ASGIApp, config: Config, metrics: Metrics) -> None:
        self._app = app
        self._metrics = metrics
        self._credentials = Credentials(config.token, config.data_dir) if config.token else None
        self._origins = {origin.lower().rstrip("/") for origin in config.allowed_origins}
        named = [config.host, *config.allowed_hosts, *(origin.partition("://")[2] for origin in self._origins)]
        self._names = {_host_name(host) for host in named} - {""}
        self._on_network = not is_loopback(config.host)
        # A site that points its own name at this server gains nothing while the token is asked for.
        self._any_name = "*" in self._names or bool(self._on_network and config.token and not config.allowed_hosts)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        answered = False
        signed_in: Callable[[], bool] | None = None
        scope[CREDENTIALS] = self._credentials

        async def watched_send(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered = True
                self._note(scope, message["status"])
                headers = list(message.get("headers", ()))
                if all(name != b"x-content-type-options" for name, _ in headers):
                    message["headers"] = [*headers, (b"x-content-type-options", b"nosniff")]
            elif signed_in and message.get("more_body") and not signed_in():
                raise _SignedOutError
            await send(message)

        try:
            signed_in = self._check(scope["path"], Headers(scope=scope))
        except RefusalError as error:
            return await problem_response(error)(scope, receive, watched_send)
        try:
            return await self._app(scope, receive, watched_send)
        except asyncio.CancelledError:
            # A shutdown gave up on this request, which uvicorn would report as an internal error.
            if not answered:
                await problem_response(UnavailableError("the server is stopping; retry shortly"))(scope, receive, send)
        except Exception:
            if answered and signed_in and not signed_in():
                return None  # The connection is closed, so the part that was sent cannot pass for the whole.
            self._note(scope, 500)
            raise

    def _check(self, path: str, headers: Headers) -> Callable[[], bool] | None:
        """If it is a cookie that lets the request in, returns the test of whether that is still in force."""
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        if not self._is_our_host(_host_name(host)):
            raise ForbiddenError(f"Host: {host!r} is not a name of this server; --allowed-host adds one")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}", *self._origins):
            raise ForbiddenError(f"Origin: {origin!r} is another site; --allowed-origin adds one")
        if path in PUBLIC_PATHS or path.startswith(PUBLIC_PREFIX):
            return None
        # Browsers send no Origin for an <img> or a <script>. A link that the user follows is fine.
        foreign = origin is None and headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if foreign and headers.get("sec-fetch-dest") != "document":
            raise ForbiddenError("another site may not embed this server's data")
        if self._credentials is None or self._credentials.has_token(headers):
            return None
        signed_in = partial(self._credentials.is_signed_in, self._credentials.digest(headers))
        if not signed_in():
            raise UnauthorizedError("this server needs its API token: send the header 'Authorization: Bearer TOKEN'")
        return signed_in

    def _is_our_host(self, name: str) -> bool:
        return self._any_name or name in self._names or is_loopback(name) or (self._on_network and _is_address(name))

    def _note(self, scope: Scope, status: int) -> None:
        """The log names the route's function, never the URL or a header: a client may put a secret in either."""
        if status >= 400:
            self._metrics.refused.labels(status).inc()
        level = logging.INFO if status >= 400 else logging.DEBUG
        if logger.isEnabledFor(level):
            route, client = getattr(scope.get("endpoint"), "__name__", None), (scope.get("client") or [None])[0]
            logger.log(
                level, "request", extra={"method": scope["method"], "route": route, "status": status, "client": client}
            )


def _host_name(host: str) -> str:
    match = _HOST.fullmatch(host.lower())
    return (match["address"] or match["name"]).removesuffix(".") if match else ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
