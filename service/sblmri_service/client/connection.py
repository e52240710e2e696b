"""Requests that outlast a restart of the server, or a busy spell."""

import json
import time
from collections.abc import Iterator
from typing import Any
from urllib.request import getproxies

import httpx
import numpy as np

from sblmri import InvalidInputError
from sblmri_service.client.direct import DirectLine, Parts
from sblmri_service.errors import ServerError

FIRST_CONTACT_SECONDS = 2
"""A server that has never answered is more likely a wrong address than a restart."""

_PASSING_STATUSES = (408, 429, 502, 503, 504)
_NEVER_ARRIVED = (httpx.ConnectError, httpx.ConnectTimeout)
_TIMEOUT = httpx.Timeout(60, connect=5, read=300)


class Connection:
    def __init__(self, url: str, token: str | None, retry_seconds: float) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        self._retry_seconds = retry_seconds
        self._reached = False
        try:
            address = httpx.URL(self.url)
            if address.scheme not in ("http", "https") or not address.host:
                raise httpx.InvalidURL(url)
        except httpx.InvalidURL:
            raise InvalidInputError("url", "an address such as http://127.0.0.1:8000", repr(url)) from None
        if token and not (token.isascii() and token.isprintable()):
            raise InvalidInputError("token", "one word of printable ASCII", "other characters")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        remote = address.host not in ("127.0.0.1", "::1", "localhost")  # A proxy cannot reach those.
        self.http = httpx.Client(base_url=address, headers=self._headers, timeout=_TIMEOUT, trust_env=remote)
        is_plain = address.scheme == "http" and not address.userinfo and not (remote and getproxies())
        self._direct = DirectLine(address, _TIMEOUT) if is_plain else None

    def close(self) -> None:
        self.http.close()
        if self._direct:
            self._direct.close()

    def pauses(self) -> Iterator[float]:
        """Growing waits between tries, until the patience is spent."""
        deadline = time.monotonic() + min(self._retry_seconds, float("inf") if self._reached else FIRST_CONTACT_SECONDS)
        pause = 0.05
        while time.monotonic() < deadline:
            yield pause
            pause = min(1.5 * pause, 1.0)

    def request(
        self,
        method: str,
        path: str,
        body: bytes | Parts | None = None,
        content_type: str = "",
        *,
        repeatable: bool = True,
    ) -> httpx.Response:
        """A successful reply. Unless `repeatable`, the request is sent again only if it surely had no effect."""
        headers = self._headers | {"Content-Type": content_type} if content_type else self._headers
        pauses = self.pauses()
        while True:
            try:
                response = self._send(method, path, body, headers)
            except httpx.TransportError as error:
                problem = self.unreachable(error)
                if isinstance(error, httpx.ReadTimeout) and repeatable and method == "POST" and self._is_alive():
                    continue  # A long solve or queue: ask again for the same frame.
                passing = repeatable or isinstance(error, _NEVER_ARRIVED)
            else:
                self._reached = True
                if response.is_success:
                    return response
                problem = self.refusal(response)
                passing = response.status_code in (_PASSING_STATUSES if repeatable else (429,))
            if not passing or (pause := next(pauses, None)) is None:
                raise problem
            time.sleep(pause)

    def send_json(self, method: str, path: str, fields: dict[str, Any], *, repeatable: bool = True) -> httpx.Response:
        body = json.dumps(fields, default=_plain).encode()
        return self.request(method, path, body, "application/json", repeatable=repeatable)

    def delete(self, path: str) -> None:
        """It is no error if it is gone."""
        try:
            self.request("DELETE", path)
        except ServerError as error:
            if error.status != 404:
                raise

    def _send(self, method: str, path: str, body: bytes | Parts | None, headers: dict[str, str]) -> httpx.Response:
        """Only a frame comes in parts."""
        if body is not None and not isinstance(body, bytes):
            if self._direct:
                return self._direct.post(path, body, headers)
            body = b"".join(body)
        return self.http.request(method, path, content=body, headers=headers)

    def _is_alive(self) -> bool:
        try:
            return self.http.get("/healthz", timeout=10).is_success
        except httpx.TransportError:
            return False

    def unreachable(self, error: Exception) -> ServerError:
        return ServerError(f"no answer from {self.url} ({error or type(error).__name__}); is `sblmri serve` running?")

    def refusal(self, response: httpx.Response) -> ServerError:
        try:
            body = response.json()
            detail = str(body["detail"])
        except (ValueError, KeyError, TypeError):
            body, detail = None, f"the server answered {response.status_code} {response.reason_phrase}"
        if response.status_code == 401:
            fault = "did not accept the API token" if self._headers else "needs its API token"
            detail = f"the server {fault}: set SBLMRI_TOKEN, or SBLMRI_TOKEN_FILE to a file that holds it"
        return ServerError(detail, response.status_code, body)


def _plain(value: Any) -> Any:
    if hasattr(value, "to_json"):
        return value.to_json()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a setting cannot be a {type(value).__name__}")
