"""The one exception tree. Everything that sblmri raises on purpose is an `SblmriError`."""

import importlib
from types import ModuleType


class SblmriError(Exception):
    """A failure whose message is fit to show to a user."""


class InvalidInputError(SblmriError, ValueError):
    """Input that cannot be used: which field, what was expected, and what came."""

    def __init__(self, field: str, expected: str, received: str) -> None:
        super().__init__(field, expected, received)
        self.field = field
        self.expected = expected
        self.received = received

    def __str__(self) -> str:
        return f"{self.field}: expected {self.expected}, got {self.received}"


class SolverError(SblmriError):
    """Valid input on which the solver broke down. The state that went in is still good."""


class MissingExtraError(SblmriError, ImportError):
    """A feature needs an optional dependency that is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        message = f"this needs {module}, from the '{extra}' extra: run pip install '.[{extra}]' in the sblmri checkout"
        raise MissingExtraError(message) from error
