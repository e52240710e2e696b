"""Output that is gathered on disk, and appears whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import numpy as np


class Spool:
    """Arrays of one shape in a nameless file, for formats that state their length or brightest value up front."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._dtypes: list[np.dtype] = []
        self.shape: tuple[int, ...] = ()
        self.dtype = np.dtype(bool)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self._dtypes)

    def append(self, array: np.ndarray) -> None:
        self._file.write(array.tobytes())
        self._dtypes.append(array.dtype)
        self.shape, self.dtype = array.shape, np.result_type(self.dtype, array.dtype)

    def __iter__(self) -> Iterator[np.ndarray]:
        """The arrays, all in the type that holds every one of them."""
        self._file.seek(0)
        for dtype in self._dtypes:
            array = np.empty(self.shape, dtype)
            self._file.readinto(array.reshape(-1).view(np.uint8).data)
            yield array.astype(self.dtype, copy=False)

    def peak(self) -> float:
        """The largest magnitude, or 1 if all is zero."""
        return max(float(abs(array).max()) for array in self) or 1.0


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
