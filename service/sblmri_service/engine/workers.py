"""What the engine asks of whatever runs the step."""

from pathlib import Path
from typing import Protocol

from sblmri import Result, SblmriError, State
from sblmri_service.engine.replay import Step


class StateLostError(SblmriError):
    """A session's state is gone, with its worker. The engine loads the last checkpoint and replays from there.

    `crashed` says that the worker brought about its own end while it was at this session's step.
    """

    def __init__(self, message: str, crashed: bool = False) -> None:
        super().__init__(message)
        self.crashed = crashed


class Workers(Protocol):
    """A session's state stays with the workers between frames. The engine makes one call at a time for a session.

    `load`, `step`, `snapshot` and `save` may raise `StateLostError`.
    """

    async def start(self) -> None: ...

    async def close(self) -> None: ...

    def warm_up_soon(self) -> None:
        """Load the compiled k-space solver in the background."""

    async def load(self, session_id: str, state: State) -> None:
        """Take `state` as the session's, waiting for a worker if there is none."""

    async def step(self, session_id: str, step: Step) -> tuple[Result, float]:
        """Advance the state, and return the result with the seconds that the solver took.

        Any exception but `StateLostError` is the solver's failure, and must leave the state as it was.
        """

    async def snapshot(self, session_id: str) -> State: ...

    async def save(self, session_id: str, folder: Path, position: int) -> bool:
        """Begin to write the state as a checkpoint. False if the last one is still being written."""

    async def saved(self, session_id: str) -> None:
        """Hurry the checkpoint that is being written, if any, and wait for it."""

    async def drop(self, session_id: str) -> None:
        """Forget the session's state, if there is one. May follow a `step` that was cancelled."""
