"""A zip of what would otherwise be a folder, such as DICOM files."""

import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sblmri.data.file_errors import FileError, check_size, parsing
from sblmri.data.series import ImageSeries, MeasuredSeries, Series


def read_zip(path: Path, most_files: int, most_bytes: int, read: Callable[[Path], list[Series]]) -> list[Series]:
    """`read` gets the unpacked folder, which lasts as long as any of its series does."""
    holder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    try:
        with parsing(path, "zip"), zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            check_size(path, "files", len(members), most_files)
            check_size(path, "bytes", sum(member.file_size for member in members), most_bytes)
            if any(member.flag_bits & 1 for member in members):
                raise FileError(f"{path.name}: the zip needs a password; unpack it, and give the folder")
            (folder := Path(holder.name, path.name)).mkdir()
            # This keeps every name inside the folder, makes no links, and writes no more than was declared.
            archive.extractall(folder)
        found = read(folder)
    except BaseException:
        holder.cleanup()
        raise
    keeper = _Keeper(holder)
    return [keeper.keep(series) for series in found]


class _Keeper:
    def __init__(self, holder: tempfile.TemporaryDirectory[str]) -> None:
        weakref.finalize(self, holder.cleanup)

    def keep(self, series: Series) -> Series:
        if isinstance(series, ImageSeries):
            return replace(series, images=partial(self._each, series.images))
        assert isinstance(series, MeasuredSeries)
        return replace(series, frames=partial(self._each, series.frames))

    def _each(self, items: Callable[[], Iterator[Any]]) -> Iterator[Any]:
        yield from items()
