"""A session's saved solver state. It only shortens replay: one that is missing, damaged or foreign is passed over."""

import logging
from pathlib import Path

import numpy as np

from sblmri import Settings, State
from sblmri.solvers import step as sequence
from sblmri_service.store.database import replace_durably

logger = logging.getLogger(__name__)

FILE_NAME = "checkpoint.npz"
_PREFIX = "state."


def write_checkpoint(folder: Path, position: int, state: State) -> None:
    """Save the state that frame `position` starts from."""
    draft = folder / f"{FILE_NAME}.draft"
    try:
        with draft.open("wb") as file:
            named = {_PREFIX + name: array for name, array in state.arrays.items()}
            np.savez(file, position=position, version=sequence.STATE_VERSION, **named)  # type: ignore[arg-type]
        replace_durably(draft, folder / FILE_NAME)
    finally:
        draft.unlink(missing_ok=True)


def read_checkpoint(folder: Path, settings: Settings, latest: int) -> tuple[int, State | None]:
    """The saved position and state, if usable and not past `latest`; otherwise the start of the sequence.

    The state is None if it is of another release's kind.
    """
    try:
        with (folder / FILE_NAME).open("rb") as file, np.load(file, allow_pickle=False) as saved:
            if saved["version"] != sequence.STATE_VERSION:
                return 0, None
            if saved["position"] <= latest:
                arrays = {name.removeprefix(_PREFIX): saved[name] for name in saved if name.startswith(_PREFIX)}
                return int(saved["position"]), State(settings, arrays)
    except FileNotFoundError:
        pass
    except Exception as error:
        logger.warning("passing over a damaged checkpoint", extra={"session": folder.name, "cause": repr(error)})
    return 0, State(settings)
