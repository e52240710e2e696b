"""A scan on a server."""

from typing import Any

from sblmri_service.client.connection import Connection
from sblmri_service.client.session import Session


class RemoteScan:
    """One acquisition, from a `Client`. Its `sessions` are in order of position, and then of contrast and set."""

    def __init__(self, connection: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.info = info
        self.sessions = [Session(connection, session) for session in info["sessions"]]

    def __repr__(self) -> str:
        return f"<RemoteScan {self.id} {self.info['name']!r}, {len(self.sessions)} sessions>"

    def delete(self) -> None:
        """Remove all its sessions from the server."""
        for session in self.sessions:
            session.delete()
