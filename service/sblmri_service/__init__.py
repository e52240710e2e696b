"""The sblmri service: sessions, storage, transports, file formats and the command line."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sblmri_service.client import Client, Session
    from sblmri_service.errors import ServerError

__all__ = ["Client", "ServerError", "Session"]


def __getattr__(name: str) -> Any:
    """Import the client on first use, so that the command line starts without NumPy and httpx."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sblmri_service import client

    return getattr(client, name)
