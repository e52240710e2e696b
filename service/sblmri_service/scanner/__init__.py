"""MRD (ISMRMRD) over TCP: the server that scanners talk to."""

from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sblmri_service.config import Config
    from sblmri_service.engine import Engine


def serve_mrd(engine: "Engine", config: "Config") -> AbstractAsyncContextManager[int]:
    """Listen for scanners while the context lasts, and give the port. Only now is the `mrd` extra needed."""
    from sblmri_service.scanner.server import listening

    return listening(engine, config)
