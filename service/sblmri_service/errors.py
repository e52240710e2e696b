"""Refusals of the service, each with its HTTP status, and the error that the client raises."""

from typing import Any

from sblmri.data.errors import SblmriError


class RefusalError(SblmriError):
    """A request that was not carried out and changed nothing. `facts` join the message in the JSON reply."""

    status = 400

    def __init__(self, message: str, **facts: Any) -> None:
        super().__init__(message)
        self.facts = facts


class UnauthorizedError(RefusalError):
    status = 401


class ForbiddenError(RefusalError):
    status = 403


class NotFoundError(RefusalError):
    status = 404


class StalledError(RefusalError):
    status = 408


class ConflictError(RefusalError):
    status = 409


class TooLargeError(RefusalError):
    status = 413

    @classmethod
    def over(cls, field: str, limit: str, setting: str, received: str) -> "TooLargeError":
        expected = f"at most {limit} (the server's {setting})"
        return cls(f"{field}: expected {expected}, got {received}", field=field, expected=expected, received=received)


class BusyError(RefusalError):
    """A limit that time will lift."""

    status = 429


class UnavailableError(RefusalError):
    status = 503


class StorageFullError(RefusalError):
    """The disk is full, or refuses a write for another reason."""

    status = 507


class StartupError(SblmriError):
    """The server cannot start with these settings or this data directory."""


class ServerError(SblmriError):
    """A server refused a request, or could not be reached. `status` is then None. `body` is the server's JSON."""

    def __init__(self, message: str, status: int | None = None, body: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.body = body or {}
