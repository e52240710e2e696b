"""Where a command's images go. Nothing appears until all of it is complete."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from sblmri.data.file_errors import FileError
from sblmri.data.series import MeasuredSeries
from sblmri.io import cfl
from sblmri.io.spool import Spool, staging
from sblmri.io.writing import check_free, numbered, suffix_of, writer_for
from sblmri.raw.grid import fit_middle
from sblmri_service.cli.report import say


class ImageOutput:
    """The images of every series of an input. Slices of one frame each share a file; other series get one each."""

    def __init__(self, path: Path, source: Path) -> None:
        self._path = checked_target(path, source)
        self._write = writer_for(self._path)
        self._written: list[str] = []

    @contextmanager
    def writing(self, found: list[MeasuredSeries]) -> Iterator[None]:
        alike = len({(series.count, series.crop or series.shape) for series in found}) == 1
        self._stacked = len(found) > 1 and alike and found[0].count == 1
        self._found, self._done = found, 0
        for index in range(1 if self._stacked else len(found)):
            check_free(numbered(self._path, index))
        with staged(self._path.parent) as self._folder, ExitStack() as self._open:
            self._spool = self._open.enter_context(Spool(self._folder))
            yield
        for line in self._written:
            say(line)

    def add(self, image: np.ndarray) -> None:
        series = self._found[self._done]
        self._spool.append(fit_middle(image, series.crop or series.shape))

    def end_series(self) -> None:
        series, self._done = self._found[self._done], self._done + 1
        if self._stacked and self._done < len(self._found):
            return
        if not len(self._spool):
            raise FileError("the input holds no frames")
        path, stack = (self._path, "slice") if self._stacked else (numbered(self._path, self._done - 1), "frame")
        self._write(self._folder / path.name, self._spool, series.geometry, stack)
        height, width = self._spool.shape
        what = f"{len(self._spool)} {stack}{'s' * (len(self._spool) > 1)} of {height}×{width}"
        what += "" if suffix_of(path) else ", as a DICOM series"
        self._written.append(f"wrote {path}: {what}" + f", {series.label}" * bool(series.label and not self._stacked))
        self._open.close()
        self._spool = self._open.enter_context(Spool(self._folder))


def checked_target(path: Path, source: Path) -> Path:
    """The file that `path` stands for, once it is sure not to be the input: a scan cannot be repeated."""
    path = path.resolve() if path.is_symlink() or path.name in ("", "..") else path
    targets = [path, *(cfl.find_pair(path).values() if path.suffix.lower() in cfl.SUFFIXES else ())]
    sources = [each for each in (source, *cfl.find_pair(source).values()) if each.exists()]
    if any(target.exists() and target.samefile(each) for target in targets for each in sources):
        raise FileError(f"{path}: the output would replace the input")
    if not path.parent.is_dir():
        raise FileError(f"{path.parent}: the output's folder does not exist")
    return path


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """`staging`, which also cleans up when the command is terminated."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with staging(folder) as hidden:
            yield hidden
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def all_writing(outputs: dict[str, ImageOutput], found: list[MeasuredSeries]) -> Iterator[None]:
    with ExitStack() as stack:
        for output in outputs.values():
            stack.enter_context(output.writing(found))
        yield


def image_outputs(source: Path, image: Path | None, std: Path | None) -> dict[str, ImageOutput]:
    """The outputs that were asked for, by the name of the array that goes to each."""
    if image and std and image.resolve() == std.resolve():
        raise FileError(f"{std}: --std needs a file of its own")
    return {name: ImageOutput(path, source) for name, path in (("image", image), ("std", std)) if path}
