"""A scan on a server."""

import os
import time
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote, urlencode

from sblmri_service.client.connection import Connection
from sblmri_service.client.session import POLL_SECONDS, Session, await_job
from sblmri_service.errors import ServerError


class RemoteScan:
    """One acquisition, from a `Client`. Its `sessions` are in order of position, and then of contrast and set.

    `info` is the server's description of it when it was last asked, with its `origin` and whether it is `incomplete`.
    """

    def __init__(self, connection: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self._connection = connection
        self._path = f"/v1/scans/{quote(self.id, safe='')}"
        self._take(info)

    def __repr__(self) -> str:
        lack = f", {self.info['incomplete']}" if self.info["incomplete"] else ""
        return f"<RemoteScan {self.id} {self.info['name']!r}, {len(self.sessions)} sessions{lack}>"

    def wait(self) -> Self:
        """Return when its import or rerun, its frames and its jobs are through. Raises if it broke off."""
        while _is_at_work(self._take(self._connection.request("GET", self._path).json()).info):
            time.sleep(POLL_SECONDS)
        if (origin := self.info["origin"]) and origin["status"] == "failed":
            raise ServerError(f"the scan {self.id} broke off: {origin['error']}", 200, self.info)
        return self

    def stop(self) -> Self:
        """Stop its import or rerun. The frames so far stay."""
        return self._take(self._connection.request("POST", f"{self._path}/stop").json())

    def rerun(self, *, wait: bool = True, **settings: Any) -> "RemoteScan":
        """A new scan of the same measurements. The keywords are the fields of POST /v1/scans/{id}/reruns.

        With `follow=True` it returns at once, since such a rerun lasts for as long as its source.
        """
        made = self._connection.send_json("POST", f"{self._path}/reruns", settings, repeatable=False)
        scan = RemoteScan(self._connection, made.json())
        return scan.wait() if wait and not settings.get("follow") else scan

    def refine(self, *, wait: bool = True) -> dict[str, Any]:
        """As `Session.refine`, for all its sessions together."""
        return await_job(self._connection, f"{self._path}/refine", "the refinement", wait)

    def stop_refining(self) -> dict[str, Any]:
        """The frames refined so far stay, and `refine` goes on from them."""
        stopped: dict[str, Any] = self._connection.request("DELETE", f"{self._path}/refine").json()
        return stopped

    def make_beat(self, phases: int, *, draws: int = 0, seed: int = 0, wait: bool = True) -> dict[str, Any]:
        """As `Session.make_beat`, for all its sessions together. Each has its own report."""
        return await_job(
            self._connection, f"{self._path}/beat", "the beat", wait, phases=phases, draws=draws, seed=seed
        )

    def export(self, path: str | os.PathLike[str], *, incomplete: bool = False, **query: Any) -> list[Path]:
        """Save the scan in the format that the extension of `path` names, or with none, as a folder of DICOM files.

        Returns what was written. The keywords, such as `refined=True`, are those of GET /v1/scans/{id}/export.
        A scan that lacks frames is refused, unless `incomplete` allows it.
        """
        from sblmri.io.writing import suffix_of
        from sblmri_service.client.files import download

        asked = {"format": suffix_of(Path(path)) or "dicom", "incomplete": incomplete, **query}
        return download(self._connection, f"{self._path}/export?{urlencode(asked)}", Path(path))

    def declare(self, **origin: Any) -> None:
        """Say how a scan that you send was made, and how long it will be: the fields of PUT /v1/scans/{id}/origin."""
        self._connection.send_json("PUT", f"{self._path}/origin", origin)

    def delete(self) -> None:
        """Remove all its sessions from the server. It is no error if it is gone."""
        self._connection.delete(self._path)

    def _take(self, info: dict[str, Any]) -> Self:
        self.info = info
        self.sessions = [Session(self._connection, session) for session in info["sessions"]]
        return self


def _is_at_work(info: dict[str, Any]) -> bool:
    origin = info["origin"] or {}
    return (origin.get("status") == "running" and origin["source"] != "sender") or any(
        session["finished"] < session["frames"]
        or any(
            session[job] and session[job]["status"] in ("queued", "running") for job in ("refinement", "beat", "draws")
        )
        for session in info["sessions"]
    )
