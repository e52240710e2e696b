"""A session's newest result, for the millisecond between showing it and committing it to the database.

Overwriting one small file takes a fraction of a commit's time, and the system keeps it if the server is killed.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from sblmri.io.npz_parts import encode_npz
from sblmri_service.store.records import FrameResult, SessionRecord
from sblmri_service.store.session import SessionStore

FILE_NAME = "shown.npz"
LARGEST_BYTES = 2**20
"""Of pictures that are copied within a quarter of a millisecond, so that an event loop can do it."""
_TEXT_BYTES = 4096


class Receipt:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self._descriptor: int | None = None
        self._size = 0

    def keep(self, result: FrameResult, pictures: Mapping[str, np.ndarray]) -> bool:
        """False if it could not, and the result must be committed before it is shown."""
        if sum(picture.nbytes for picture in pictures.values()) > LARGEST_BYTES or not hasattr(os, "pwritev"):
            return False
        text = np.frombuffer(result.model_dump_json().encode().ljust(_TEXT_BYTES), np.uint8)
        parts = encode_npz({"result": text, **pictures})
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
            if (size := sum(map(len, parts))) != self._size:
                os.ftruncate(self._descriptor, size)
                self._size = size
            return os.pwritev(self._descriptor, parts, 0) == size
        except OSError:
            return False

    def discard(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor, self._size = None, 0
            with suppress(OSError):
                self._path.unlink()


def commit_receipt(store: SessionStore, record: SessionRecord) -> None:
    """At the start of a server. The archive's checksums reject a torn one, whose frame is then solved again."""
    with suppress(Exception), (store.folder / FILE_NAME).open("rb") as file, np.load(file) as kept:
        pictures = dict(kept)
        result = FrameResult.model_validate_json(pictures.pop("result").tobytes())
        if result.index == record.finished < record.frames:
            store.write_result(result, pictures)
            record.finished += 1
