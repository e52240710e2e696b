"""Posting a frame from its arrays' own memory. httpx would copy it several times, which takes milliseconds."""

import http.client
from collections.abc import Mapping, Sequence
from contextlib import suppress

import httpx

Parts = Sequence[bytes | memoryview]


class DirectLine:
    """Plain HTTP without a proxy, for any number of threads. It fails as httpx does."""

    def __init__(self, address: httpx.URL, timeout: httpx.Timeout) -> None:
        self._host, self._port = address.raw_host.decode(), address.port or 80
        self._prefix = address.raw_path.decode().rstrip("/")
        self._timeout = timeout
        self._idle: list[http.client.HTTPConnection] = []

    def post(self, path: str, parts: Parts, headers: Mapping[str, str]) -> httpx.Response:
        """The request must be safe to repeat: the server may have closed a connection that stood idle."""
        headers = {**headers, "Content-Length": str(sum(map(len, parts)))}
        with suppress(IndexError, httpx.NetworkError):
            return self._exchange(self._idle.pop(), path, parts, headers)
        connection = http.client.HTTPConnection(self._host, self._port, self._timeout.connect)
        try:
            connection.connect()
        except OSError as error:
            raise httpx.ConnectError(str(error)) from error
        connection.sock.settimeout(self._timeout.read)
        return self._exchange(connection, path, parts, headers)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _exchange(
        self, connection: http.client.HTTPConnection, path: str, parts: Parts, headers: Mapping[str, str]
    ) -> httpx.Response:
        reusable = False
        try:
            with suppress(ConnectionError):  # A refusal may have come before the body was through.
                connection.request("POST", self._prefix + path, parts, headers)
            with connection.getresponse() as reply:
                response = httpx.Response(reply.status, content=reply.read())
            reusable = not reply.will_close
        except TimeoutError as error:
            raise httpx.ReadTimeout(str(error)) from error
        except (OSError, http.client.HTTPException) as error:
            raise httpx.ReadError(str(error)) from error
        finally:
            if reusable:
                self._idle.append(connection)
            else:
                connection.close()
        return response
