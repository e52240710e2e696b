"""A session's saved solver state. It only shortens replay: one that is missing, damaged or foreign is passed over."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from zlib_ng.zlib_ng import crc32

from sblmri import Settings, State
from sblmri.io.npz_parts import encode_npz
from sblmri.solvers import step as sequence
from sblmri_service.store.bulk import BulkFile
from sblmri_service.store.damage import LIVE
from sblmri_service.store.database import replace_durably, sync
from sblmri_service.store.layout import DRAFT_SUFFIX

logger = logging.getLogger(__name__)

FILE_NAME = "checkpoint.npz"
PIECE_BYTES = 2**20
_PREFIX = "state."
_ZIP_END, _ZIP_END_BYTES = b"PK\5\6", 22
_SEAL = b"crc32:"
_SEAL_BYTES = len(_SEAL) + 4
"""The file ends with a checksum of all that comes before. A ZIP's own leave out its directory, and are checked only
by a reader that reaches a member's end."""


def write_checkpoint(folder: Path, position: int, state: State, pause: Callable[[], object]) -> None:
    """Save the state that frame `position` starts from, a piece at a time, with a `pause` between.

    Written and synced at once, a large state would keep a core and then the disk from a live frame.
    """
    named = {_PREFIX + name: array for name, array in state.arrays.items()}
    named |= {"position": np.asarray(position), "version": np.asarray(sequence.STATE_VERSION)}
    parts, draft = encode_npz(named), folder / f"{FILE_NAME}{DRAFT_SUFFIX}"
    parts.append(_seal(parts))
    file = BulkFile(draft)
    try:
        draft.unlink(missing_ok=True)
        for number, piece in enumerate(_pieces(parts)):
            if number:
                pause()
            file.append(piece)
        os.truncate(draft, sum(map(len, parts)))
        with suppress(FileNotFoundError):
            sync(folder / f"{LIVE}.sqlite-wal")  # No power cut may leave a state that is ahead of the results.
        replace_durably(draft, folder / FILE_NAME)
    finally:
        draft.unlink(missing_ok=True)


def read_checkpoint(folder: Path, settings: Settings, latest: int) -> tuple[int, State | None]:
    """The saved position and state, if usable and not past `latest`; otherwise the start of the sequence.

    The state is None if it is of another release's kind.
    """
    try:
        with (folder / FILE_NAME).open("rb") as file:
            if not _is_sealed(file):
                return 0, None
            with np.load(file, allow_pickle=False) as saved:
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


def checkpoint_is_damaged(folder: Path) -> bool:
    try:
        with (folder / FILE_NAME).open("rb") as file:
            _is_sealed(file)
    except FileNotFoundError:
        pass
    except (OSError, ValueError):
        return True
    return False


def _is_sealed(file: BinaryIO) -> bool:
    """False for a checkpoint of the older formats, which ends as a ZIP does. Raises if it is damaged."""
    length = os.fstat(file.fileno()).st_size - _SEAL_BYTES
    seal = _seal(file.read(min(PIECE_BYTES, length - start)) for start in range(0, length, PIECE_BYTES))
    if file.read() == seal:
        file.seek(0)
        return True
    file.seek(-_ZIP_END_BYTES, os.SEEK_END)
    if file.read().startswith(_ZIP_END):
        return False
    raise ValueError("it does not match its checksum")


def _seal(parts: Iterable[bytes | memoryview]) -> bytes:
    checksum = 0
    for part in parts:
        checksum = crc32(part, checksum)
    return _SEAL + checksum.to_bytes(4)


def _pieces(parts: list[bytes | memoryview]) -> Iterator[list[np.ndarray]]:
    """Each but the last has just `PIECE_BYTES`, so the bulk file leaves no gap between them."""
    piece: list[np.ndarray] = []
    room = PIECE_BYTES
    for part in parts:
        rest = np.frombuffer(part, np.uint8)
        while len(rest) > room:
            yield [*piece, rest[:room]]
            piece, rest, room = [], rest[room:], PIECE_BYTES
        piece.append(rest)
        room -= len(rest)
    yield piece
