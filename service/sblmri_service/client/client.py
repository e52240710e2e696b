"""The way to a server's sessions and scans."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, urlencode

from sblmri_service.client.connection import Connection
from sblmri_service.client.scan import RemoteScan
from sblmri_service.client.session import Session
from sblmri_service.text import decode_text


class Client:
    """A connection to a server, kept open between requests. Close it, or use it in a `with` block.

    `token` defaults to SBLMRI_TOKEN, or to the content of SBLMRI_TOKEN_FILE. While the server is down or busy, a
    request is repeated for up to `retry_seconds`. After that, or when refused, it raises `ServerError`.
    """

    def __init__(
        self, url: str = "http://127.0.0.1:8000", token: str | None = None, *, retry_seconds: float = 120
    ) -> None:
        self._connection = Connection(url, (_token_in_environment() if token is None else token).strip(), retry_seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def create_session(self, shape: Sequence[int], **settings: Any) -> Session:
        """Begin a sequence of (height, width) images. The keywords are the fields of POST /v1/sessions."""
        made = self._connection.send_json("POST", "/v1/sessions", {"shape": shape, **settings}, repeatable=False)
        return Session(self._connection, made.json())

    def import_scan(self, path: str | os.PathLike[str], *, wait: bool = True, **options: Any) -> RemoteScan:
        """Have the server read a file or a folder, and reconstruct it as one scan. It goes on if this program ends.

        The keywords are the options of POST /v1/scans; `maps` and `trajectory` may be paths. Returns when all is
        reconstructed or, without `wait`, once the scan exists.
        """
        from sblmri_service.client.files import files_to_send, uploaded

        files, options = files_to_send(Path(path), options)
        with uploaded(self._connection, files) as upload:
            made = self._connection.send_json("POST", "/v1/scans", {"upload": upload, **options}, repeatable=False)
        scan = RemoteScan(self._connection, made.json())
        return scan.wait() if wait else scan

    def session(self, id: str) -> Session:
        """An existing session. Frames sent to it follow those that it holds."""
        return Session(self._connection, self._connection.request("GET", f"/v1/sessions/{quote(id, safe='')}").json())

    def sessions(self) -> Iterator[Session]:
        """Every session, newest first."""
        return (Session(self._connection, info) for info in self._listed("sessions"))

    def scan(self, id: str) -> RemoteScan:
        """The sessions of one acquisition. A session's `info["scan"]` is its scan's id."""
        return RemoteScan(self._connection, self._connection.request("GET", f"/v1/scans/{quote(id, safe='')}").json())

    def scans(self, search: str = "") -> Iterator[RemoteScan]:
        """Every scan, newest first, or those with the text `search` in their id or in a session's name."""
        return (RemoteScan(self._connection, info) for info in self._listed("scans", search=search))

    def _listed(self, kind: str, **query: str) -> list[dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {}
        offset = 0
        path = f"/v1/{kind}?{urlencode(query)}"
        while page := self._connection.request("GET", f"{path}&offset={offset}").json()[kind]:
            found |= {info["id"]: info for info in page}
            offset += len(page)
        return list(found.values())


def _token_in_environment() -> str:
    if path := os.environ.get("SBLMRI_TOKEN_FILE"):
        return os.environ.get("SBLMRI_TOKEN") or decode_text(Path(path).read_bytes())
    return os.environ.get("SBLMRI_TOKEN", "")
