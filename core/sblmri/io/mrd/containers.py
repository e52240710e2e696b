"""The two kinds of MRD file, HDF5 and the stream protocol on a disk, behind one interface. Both are only read."""

import ctypes
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
from numpy.lib.recfunctions import require_fields

from sblmri.data.file_errors import MAX_FRAME_VALUES, AmbiguousFileError, FileError, check_size, damaged, parsing
from sblmri.io.hdf5.files import member, open_hdf5
from sblmri.io.hdf5.heap import Heaps, Table
from sblmri.io.mrd import wire
from sblmri.io.mrd.acquisitions import make_head, make_readout, payload_floats
from sblmri.io.mrd.header import decode_text
from sblmri.io.mrd.library import ismrmrd
from sblmri.io.recorded import MAX_READOUTS
from sblmri.raw.readout import Head, Readout

KIND = "MRD"
HEADS_AT_ONCE = 1024
READOUTS_AT_ONCE = 64


class Container(Protocol):
    """A place is a row of an HDF5 table, or a byte offset in a stream.

    `description` is final once `heads` has been read to its end.
    """

    header_text: str | None
    description: str

    def heads(self) -> Iterator[tuple[int, Head]]:
        """The place and the head of every readout."""

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]: ...

    def image_heads(self) -> Iterator[tuple[tuple[str, int], Any]]:
        """The place, with its group's name, and the `ImageHeader` of every image."""

    def picture(self, place: tuple[str, int]) -> wire.Picture: ...


def is_stream(path: Path) -> bool:
    with path.open("rb") as file:
        return int.from_bytes(file.read(wire.ID_BYTES), "little") in (1, 2, 3, 5, wire.Kind.IMAGE)


@contextmanager
def open_container(path: Path, group: str | None) -> Iterator[Container]:
    with path.open("rb") as file:
        if is_stream(path):
            yield _MrdStream(path, file)
        else:
            with open_hdf5(path) as hdf5:
                with parsing(path, KIND):
                    container = _MrdHdf5(path, hdf5, Heaps(path, file, hdf5), group)
                yield container


def mrd_groups(file: Any) -> list[str]:
    """The top-level groups of an HDF5 file that hold readouts or images."""
    groups = {name: group for name in file if hasattr(group := member(file, name), "keys")}
    return [name for name, group in groups.items() if _readout_table(group) is not None or _image_groups(group)]


def _has_fields(table: Any, *names: str) -> bool:
    return set(names) <= set(getattr(getattr(table, "dtype", None), "names", None) or ())


def _readout_table(group: Any) -> Any:
    table = member(group, "data")
    return table if _has_fields(table, "head", "data") else None


def _image_groups(group: Any) -> list[str]:
    inner = {name: found for name in group if hasattr(found := member(group, name), "keys")}
    return [name for name, found in inner.items() if _has_fields(member(found, "header"), "matrix_size")]


def _structures(records: np.ndarray, dtype: np.dtype, structure: Any) -> list[Any]:
    """Writers differ in a header's padding and byte order, so its fields are copied by name."""
    packed = (records if records.dtype == dtype else require_fields(records, dtype)).tobytes()
    return [structure.from_buffer_copy(packed, at) for at in range(0, len(packed), ctypes.sizeof(structure))]


class _MrdHdf5:
    def __init__(self, path: Path, file: Any, heaps: Heaps, name: str | None) -> None:
        names = mrd_groups(file)
        if not names:
            raise FileError(f"{path.name}: holds neither MRD acquisitions nor MRD images")
        name = name.strip("/") if name else names[0] if len(names) == 1 else None
        if name not in names:
            found = f"{path.name} has the MRD group{'s' * (len(names) > 1)} {', '.join(names)}"
            raise AmbiguousFileError(found, "variable", [(each, "") for each in names])
        self._path, self._group, self._heaps = path, member(file, name), heaps
        self._count = 0
        if (table := _readout_table(self._group)) is not None:
            check_size(path, "readouts", table.size, min(MAX_READOUTS, path.stat().st_size))
            self._table, self._count = Table(table, heaps), table.size
            self._floats = {part: np.dtype(table.dtype[part].metadata["vlen"]) for part in ("traj", "data")}
        self.description = f"MRD (HDF5), group {name}"
        xml = member(self._group, "xml")
        self.header_text = None if xml is None else decode_text(heaps.text(xml)[: wire.MAX_TEXT_BYTES])

    def heads(self) -> Iterator[tuple[int, Head]]:
        for start in range(0, self._count, HEADS_AT_ONCE):
            with parsing(self._path, KIND):
                heads = self._heads(self._table.rows(start, min(start + HEADS_AT_ONCE, self._count))["head"])
            yield from enumerate(map(make_head, heads), start)

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]:
        for start in range(0, len(places), READOUTS_AT_ONCE):
            with parsing(self._path, KIND):
                readouts = [self._readout(row) for row in places[start : start + READOUTS_AT_ONCE]]
            yield from readouts

    def image_heads(self) -> Iterator[tuple[tuple[str, int], Any]]:
        with parsing(self._path, KIND):
            tables = {name: member(self._group[name], "header") for name in _image_groups(self._group)}
        for name, table in tables.items():
            check_size(self._path, "images", table.size, self._path.stat().st_size)
            if table.dtype.hasobject:
                raise self._heaps.unusual(table)
            for start in range(0, table.size, HEADS_AT_ONCE):
                with parsing(self._path, KIND):
                    heads = self._image_heads(table[start : start + HEADS_AT_ONCE])
                yield from (((name, row), head) for row, head in enumerate(heads, start))

    def picture(self, place: tuple[str, int]) -> wire.Picture:
        name, row = place
        with parsing(self._path, KIND):
            header, attributes, data = (member(self._group[name], part) for part in ("header", "attributes", "data"))
            check_size(self._path, "pixels in an image", math.prod(data.shape[1:]), MAX_FRAME_VALUES)
            if data.dtype.hasobject:
                raise self._heaps.unusual(data)
            pixels, (head,) = data[row], self._image_heads(header[row : row + 1])
            if pixels.dtype.names:
                pixels = pixels["real"] + 1j * pixels["imag"]
            text = "" if attributes is None else decode_text(self._heaps.text(attributes, row))
            return wire.Picture(head, text, pixels.reshape(head.channels, *reversed(head.matrix_size)))

    def _heads(self, records: np.ndarray) -> list[Any]:
        return _structures(records, ismrmrd.hdf5.acquisition_header_dtype, ismrmrd.AcquisitionHeader)

    def _image_heads(self, records: np.ndarray) -> list[Any]:
        return _structures(records, ismrmrd.hdf5.image_header_dtype, ismrmrd.ImageHeader)

    def _readout(self, row: int) -> Readout:
        record = self._table.rows(row, row + 1)
        (head,) = self._heads(record["head"])
        trajectory, data = (
            np.frombuffer(self._heaps.value(record[part][0], dtype.itemsize), dtype).astype(np.float32, copy=False)
            for part, dtype in self._floats.items()
        )
        return make_readout(head, trajectory[: payload_floats(head)[0]], data)


class _MrdStream:
    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file, self._size = path, file, path.stat().st_size
        self.header_text: str | None = None
        self.description = "MRD (stream)"
        next((kind for _, kind, _ in self._walk() if kind in (wire.Kind.HEADER, wire.Kind.IMAGE)), None)

    def heads(self) -> Iterator[tuple[int, Head]]:
        return ((place, make_head(header)) for place, kind, header in self._walk() if kind == wire.Kind.ACQUISITION)

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]:
        return (self._message(place)[1] for place in places)

    def image_heads(self) -> Iterator[tuple[tuple[str, int], Any]]:
        return ((("", place), content.head) for place, kind, content in self._walk() if kind == wire.Kind.IMAGE)

    def picture(self, place: tuple[str, int]) -> wire.Picture:
        return self._message(place[1])[1]

    def _walk(self) -> Iterator[tuple[int, wire.Kind, Any]]:
        place = 0
        while place < self._size:
            kind, content = self._message(place, skip_samples=True)
            if kind == wire.Kind.CLOSE:
                return
            if kind == wire.Kind.HEADER and self.header_text is None:
                self.header_text = content
            start, place = place, self._file.tell()
            yield start, kind, content
        self.description = "MRD (stream, which has no close message and so may be cut short)"

    def _message(self, place: int, *, skip_samples: bool = False) -> tuple[wire.Kind, Any]:
        self._file.seek(place)
        kind = wire.message_kind(self._read(wire.ID_BYTES))
        if skip_samples and kind == wire.Kind.ACQUISITION:
            header = ismrmrd.AcquisitionHeader.from_buffer_copy(self._read(ctypes.sizeof(ismrmrd.AcquisitionHeader)))
            if self._file.seek(4 * sum(payload_floats(header)), os.SEEK_CUR) > self._size:
                raise damaged(self._path, KIND, "it ends inside a message")
            return kind, header
        parser = wire.parse_body(kind, 8 * MAX_FRAME_VALUES)
        try:
            needed = next(parser)
            while True:
                needed = parser.send(self._read(needed))
        except StopIteration as end:
            return kind, end.value

    def _read(self, count: int) -> bytes:
        if count > self._size - self._file.tell() or len(data := self._file.read(count)) < count:
            raise damaged(self._path, KIND, "it ends inside a message")
        return data
