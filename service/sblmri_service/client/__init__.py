"""The Python client."""

from sblmri_service.client.client import Client
from sblmri_service.client.session import Session
from sblmri_service.errors import ServerError

__all__ = ["Client", "ServerError", "Session"]
