"""Output that is gathered on disk, and appears whole or not at all."""

import os
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np


class Spool:
    """A nameless file that holds series of arrays, for formats that state their length or brightest value up front.

    The series may grow side by side, from any thread.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def put(self, array: np.ndarray) -> int:
        """Keep an array's bytes, and return their offset."""
        with self._lock:
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(array.tobytes())
        return offset

    def get(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        array = np.empty(shape, dtype)
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(array.reshape(-1).view(np.uint8).data)
        return array


class Spooled(Sequence[np.ndarray]):
    """A list of arrays that lie in a `Spool`."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._places: list[tuple[int, tuple[int, ...], np.dtype]] = []

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        return self._spool.get(*self._places[index])

    def append(self, array: np.ndarray) -> None:
        self._places.append((self._spool.put(array), array.shape, array.dtype))

    @property
    def dtype(self) -> np.dtype:
        """The type that holds them all."""
        return np.result_type(*{dtype for _, _, dtype in self._places})


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A hidden folder to write in. What is in it moves to `folder` if the block succeeds, and is deleted if not."""
    try:
        hidden = Path(tempfile.mkdtemp(prefix=".sblmri-", dir=folder))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from error
    try:
        (hidden / "new").mkdir()
        yield hidden / "new"
        for path in (hidden / "new").rglob("*"):
            if path.is_file():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
        for number, path in enumerate(sorted((hidden / "new").iterdir())):
            if path.is_dir() and (folder / path.name).is_dir():
                (folder / path.name).rename(hidden / f"old-{number}")
            path.replace(folder / path.name)
    finally:
        shutil.rmtree(hidden)
