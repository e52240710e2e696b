"""What the engine asks of whatever runs the step."""

from typing import Protocol

from sblmri import Result, SblmriError, State
from sblmri.data.measurements import Measurements


class StateLostError(SblmriError):
    """A session's state is gone, with its worker. The engine loads the last checkpoint and replays from there."""


class Workers(Protocol):
    """A session's state stays with the workers between frames. The engine makes one call at a time for a session."""

    async def start(self) -> None: ...

    async def close(self) -> None: ...

    async def load(self, session_id: str, state: State) -> None:
        """Take `state` as the session's, waiting for a worker if there is none."""

    async def step(self, session_id: str, measurements: Measurements) -> tuple[Result, float]:
        """Advance the state, and return the result with the seconds that the solver took.

        Any exception but `StateLostError` is the solver's failure, and must leave the state as it was.
        """

    async def snapshot(self, session_id: str) -> State:
        """The session's state, for a checkpoint. May raise `StateLostError`."""

    async def drop(self, session_id: str) -> None:
        """Forget the session's state, if there is one. May follow a `step` that was cancelled."""
