"""Arrays that stay on disk, and are read a piece at a time."""

import itertools
import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sblmri.data.file_errors import MAX_FRAME_VALUES, MAX_FRAMES, MAX_SERIES, FileError, check_size
from sblmri.io.npy import MAX_AXES
from sblmri.io.pictures.luminance import luminance

PIECE_BYTES = 2**24

Index = tuple[slice, ...]


@dataclass(frozen=True)
class StoredArray:
    """An array of numbers in a file. `read` takes a slice for each axis.

    `shape` is in the order that the file's own program shows. `column_major` marks the programs (MATLAB, BART) whose
    users put the image's axes first, and not last.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    column_major: bool = False

    def __str__(self) -> str:
        return f"{self.name} {'×'.join(map(str, self.shape)) or 'scalar'}".strip()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check(self, most_bytes: int) -> None:
        check_size(self.path, "axes", len(self.shape), MAX_AXES)
        check_size(self.path, f"bytes in {self.name or 'its array'}", self.size * self.dtype.itemsize, most_bytes)
        if not self.size:
            raise FileError(f"{self.path.name}: {self} is empty")

    def whole(self) -> np.ndarray:
        check_size(self.path, f"values in {self.name or 'its array'}", self.size, MAX_FRAME_VALUES)
        return self.read((slice(None),) * len(self.shape))


class Place(NamedTuple):
    """One series of an array: its index on the axes of these names."""

    slice: int = 0
    echo: int = 0
    set: int = 0


FIRST_PLACE = Place()


@dataclass(frozen=True)
class NamedArray:
    """A stored array with a name for each axis. An axis of length 1 may be named ''."""

    array: StoredArray
    axes: tuple[str, ...]

    def __post_init__(self) -> None:
        check_size(self.array.path, "frames", self.size("frame"), MAX_FRAMES)
        check_size(self.array.path, "slices, echoes and sets", math.prod(map(self.size, Place._fields)), MAX_SERIES)
        check_size(self.array.path, "values in a frame", self._frame_values, MAX_FRAME_VALUES)

    def __str__(self) -> str:
        return f"{self.array} as ({', '.join(name or '1' for name in self.axes)})"

    def size(self, name: str) -> int:
        return self.array.shape[self.axes.index(name)] if name in self.axes else 1

    @property
    def _frame_values(self) -> int:
        return self.array.size // math.prod(map(self.size, ("frame", *Place._fields)))

    @property
    def values(self) -> StoredArray:
        """The array, with an axis of real and imaginary parts made into one of length 1."""
        if "complex" not in self.axes:
            return self.array
        axis = self.axes.index("complex")

        def read(index: Index) -> np.ndarray:
            return to_complex(*np.split(self.array.read((*index[:axis], slice(None), *index[axis + 1 :])), 2, axis))

        shape = (*self.array.shape[:axis], 1, *self.array.shape[axis + 1 :])
        return replace(self.array, shape=shape, dtype=np.result_type(self.array.dtype, np.complex64), read=read)

    def with_spokes(self, spokes: int) -> "NamedArray":
        """With its one long axis of samples cut into so many spokes, which follow one another."""
        array, axis, length = self.array, self.axes.index("sample"), self.size("sample") // spokes

        def read(index: Index) -> np.ndarray:
            values = array.read((*index[:axis], slice(None), *index[axis + 2 :]))
            values = values.reshape(*values.shape[:axis], spokes, length, *values.shape[axis + 1 :])
            return values[(*[slice(None)] * axis, *index[axis : axis + 2])]

        cut = replace(array, shape=(*array.shape[:axis], spokes, length, *array.shape[axis + 1 :]), read=read)
        return NamedArray(cut, (*self.axes[:axis], "spoke", *self.axes[axis:]))

    def places(self) -> Iterator[tuple[Place, dict[str, Any]]]:
        """Each series, with the fields of `Series` that tell it from the others."""
        for place in itertools.starmap(Place, np.ndindex(*map(self.size, Place._fields))):
            label = ", ".join(f"{name} {index}" for name, index in place._asdict().items() if self.size(name) > 1)
            yield place, {"label": label, "slice": place.slice, "contrast": place.echo, "set": place.set}

    def frames(self, order: tuple[str, ...], place: Place = FIRST_PLACE) -> Iterator[np.ndarray]:
        """Each frame of one series, with its axes in `order`. An axis of length 1, or none, serves for any place."""
        order = ("frame", *order, "complex" if "complex" in self.axes else "colour")
        present = [self.axes.index(name) for name in order if name in self.axes]
        permutation = present + [axis for axis in range(len(self.axes)) if axis not in present]
        step = max(1, PIECE_BYTES // (self._frame_values * self.array.dtype.itemsize))
        chosen = {name: slice(index, index + 1) for name, index in place._asdict().items() if self.size(name) > 1}
        for start in range(0, self.size("frame"), step):
            chosen["frame"] = slice(start, start + step)
            piece = self.array.read(tuple(chosen.get(name, slice(None)) for name in self.axes))
            for frame in piece.transpose(permutation).reshape(-1, *map(self.size, order[1:])):
                yield to_complex(frame[..., 0], frame[..., 1]) if "complex" in self.axes else luminance(frame)

    def repeated(self, order: tuple[str, ...], place: Place = FIRST_PLACE) -> Iterator[np.ndarray]:
        """Like `frames`, but an array with one frame serves every frame."""
        frames = self.frames(order, place)
        return frames if self.size("frame") > 1 else itertools.repeat(next(frames))


class Unpacked:
    """Compressed content, unpacked on first use into a temporary file that has no name and dies with this object."""

    def __init__(self, pieces: Callable[[], Iterable[bytes]]) -> None:
        self._pieces = pieces
        self._complete = False

    def map(self, dtype: np.dtype, offset: int, count: int) -> np.ndarray:
        if not self._complete:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.writelines(self._pieces())
            self._file.flush()
            self._complete = True
        return np.memmap(self._file, dtype, "r", offset, (count,))


def raw_reader(
    source: Path | Unpacked, offset: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool
) -> Callable[[Index], np.ndarray]:
    """Read slices of a plain array, in native byte order. The caller has checked that the source holds all of it.

    Only a piece of the file is mapped at a time, so memory stays flat even when every frame is spread over all of it.
    """
    stored = (shape[::-1] if fortran else shape) or (1,)
    row = math.prod(stored[1:])

    def mapped(first: int, last: int) -> np.ndarray:
        start, count = offset + first * row * dtype.itemsize, (last - first + 1) * row
        if isinstance(source, Unpacked):
            return source.map(dtype, start, count)
        return np.memmap(source, dtype, "r", start, (count,))

    def read(index: Index) -> np.ndarray:
        outer, *inner = (index[::-1] if fortran else index) or (slice(None),)
        rows = range(stored[0])[outer]
        batch = max(1, PIECE_BYTES // (row * dtype.itemsize * rows.step))
        lengths = [len(range(n)[part]) for n, part in zip(stored[1:], inner, strict=True)]
        values = np.empty((len(rows), *lengths), dtype.newbyteorder("="))
        for start in range(0, len(rows), batch):
            part = rows[start : start + batch]
            piece = mapped(part[0], part[-1]).reshape(-1, *stored[1:])
            values[start : start + batch] = piece[(slice(None, None, rows.step), *inner)]
        return values.T if fortran else values

    return read


def to_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = real.astype(np.result_type(real, imaginary, np.complex64))
    values.imag = imaginary
    return values
