"""A session's saved solver state. It only shortens replay: one that is missing, damaged or foreign is passed over."""

import logging
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sblmri import Settings, State
from sblmri.solvers import step as sequence
from sblmri_service.store.database import replace_durably

logger = logging.getLogger(__name__)

FILE_NAME = "checkpoint.npz"
PIECE_BYTES = 2**20
_PREFIX = "state."


def write_checkpoint(folder: Path, position: int, state: State, pause: Callable[[], object]) -> None:
    """Save the state that frame `position` starts from, a piece at a time, with a `pause` after each.

    Written and synced at once, a large state would keep a core and then the disk from a live frame.
    """
    named = {_PREFIX + name: array for name, array in state.arrays.items()}
    named |= {"position": np.asarray(position), "version": np.asarray(sequence.STATE_VERSION)}
    draft, synced = folder / f"{FILE_NAME}.draft", 0
    try:
        with draft.open("wb") as file, zipfile.ZipFile(file, "w") as archive:
            for name, array in named.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = np.lib.format.header_data_from_array_1_0(array)
                    np.lib.format.write_array_header_1_0(member, header)
                    data = array.ravel("F" if header["fortran_order"] else "C").view(np.uint8)
                    for start in range(0, len(data), PIECE_BYTES):
                        member.write(data[start : start + PIECE_BYTES].data)
                        if file.tell() - synced >= PIECE_BYTES:
                            file.flush()
                            os.fsync(file.fileno())
                            synced = file.tell()
                            pause()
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
