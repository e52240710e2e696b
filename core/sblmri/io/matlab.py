"""MATLAB's level 5 files (`-v6` and `-v7`), after MathWorks' "MAT-File Format".

SciPy reads and writes a variable only whole, so the few kinds of element that hold numbers are handled here.
"""

import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from sblmri.data.file_errors import MAX_VARIABLES, FileError, check_size, damaged, parsing
from sblmri.io.arrays.stored import Index, StoredArray, Unpacked, raw_reader, to_complex
from sblmri.io.npy import MAX_AXES
from sblmri.io.solved import Stack

_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _DOUBLE_CLASS, _SINGLE_CLASS, _NUMBER_CLASSES = 2, 6, 7, range(6, 16)
_COMPLEX_FLAG = 0x800
_FILE_HEADER_BYTES = 128
_PEEK_BYTES = 4096
_MAX_DEPTH = 4
_MAX_VARIABLE_BYTES = 2**31 - 1024


@dataclass(frozen=True)
class _Stream:
    """Elements in a file, or in one compressed element, of which `peeked` is the start."""

    path: Path
    order: str
    source: Path | Unpacked
    peeked: bytes = b""

    def bytes(self, offset: int, count: int) -> bytes:
        if not count or offset + count <= len(self.peeked):
            return self.peeked[offset : offset + count]
        check_size(self.path, "bytes in a variable's header", count, 2**20)
        return raw_reader(self.source, offset, (count,), np.dtype("u1"), False)((slice(None),)).tobytes()

    def element(self, offset: int, end: int) -> tuple[int, int, int, int]:
        """The type of the element at `offset`, where its data starts, its length, and where the next one starts."""
        kind, length = struct.unpack(f"{self.order}II", self.bytes(offset, 8))
        if kind >> 16:
            return kind & 0xFFFF, offset + 4, min(kind >> 16, 4), offset + 8
        if offset + 8 + length > end:
            raise damaged(self.path, "MATLAB", "a variable runs past the end")
        return kind, offset + 8, length, offset + 8 + length + (0 if kind == _COMPRESSED else -length % 8)

    def content(self, offset: int, end: int) -> tuple[np.ndarray, int]:
        """The bytes of a short element, and where the next one starts."""
        _, start, length, following = self.element(offset, end)
        return np.frombuffer(self.bytes(start, length), np.uint8), following


def open_matlab(path: Path, most_bytes: int) -> list[StoredArray]:
    """The numeric variables, and the numeric fields of single structs as `name.field`."""
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_FILE_HEADER_BYTES)[126:])
    if order is None:
        raise damaged(path, "MATLAB", "expected a file saved with -v6, -v7 or -v7.3")
    stream, offset, end = _Stream(path, order, path), _FILE_HEADER_BYTES, path.stat().st_size
    arrays: list[StoredArray] = []
    with parsing(path, "MATLAB"):
        for _ in range(MAX_VARIABLES):
            if offset >= end:
                return arrays
            kind, start, length, offset = stream.element(offset, end)
            if kind == _COMPRESSED:
                arrays += _compressed(stream, start, length, most_bytes)
            elif kind == _MATRIX:
                arrays += _matrix(stream, start, start + length, "")
            else:
                raise damaged(path, "MATLAB")
    raise FileError(f"{path.name}: holds more than {MAX_VARIABLES:,} variables")


def write_matlab(path: Path, stack: Stack) -> None:
    """`images` with y and x first and time last, and a variable for each known part of the geometry."""
    if math.prod(stack.array_shape) * stack.dtype.itemsize > _MAX_VARIABLE_BYTES:
        raise FileError(f"{path.name}: a MATLAB variable holds at most 2 GB; write .npy or .cfl")
    with path.open("wb") as file:
        file.write(b"MATLAB 5.0 MAT-file, written by sblmri".ljust(116) + bytes(8) + b"\x00\x01IM")
        _write_matrix(file, "images", (*stack.shape, *stack.array_shape[-3::-1]), stack.dtype, stack)
        for name, value in stack.stated_geometry().items():
            rows = np.atleast_2d(value)
            _write_matrix(file, name, rows.shape, rows.dtype, [rows])


def _compressed(outer: _Stream, start: int, length: int, most_bytes: int) -> Iterator[StoredArray]:
    def pieces(most: int) -> Iterator[bytes]:
        inflater, left = zlib.decompressobj(), length
        with outer.path.open("rb") as file:
            file.seek(start)
            while not inflater.eof and most > 0:
                packed = inflater.unconsumed_tail
                if not packed:
                    packed = file.read(min(left, 2**16))
                    left -= len(packed)
                piece = inflater.decompress(packed, min(most, 2**20))
                if not (piece or packed):
                    raise damaged(outer.path, "MATLAB", "a compressed variable ends early")
                most -= len(piece)
                yield piece

    peeked = b"".join(pieces(_PEEK_BYTES))
    end = 8 + struct.unpack_from(f"{outer.order}I", peeked, 4)[0]
    check_size(outer.path, "bytes in a variable", end, most_bytes)
    # Asking for more than is there takes zlib to the checksum at the end.
    return _matrix(_Stream(outer.path, outer.order, Unpacked(lambda: pieces(end + 64)), peeked), 8, end, "")


def _matrix(stream: _Stream, offset: int, end: int, field_name: str) -> Iterator[StoredArray]:
    if offset == end:
        return
    flag_bytes, offset = stream.content(offset, end)
    flags = int(flag_bytes.view(f"{stream.order}u4")[0])
    if flags & 0xFF != _STRUCT_CLASS and flags & 0xFF not in _NUMBER_CLASSES:
        return
    sizes, offset = stream.content(offset, end)
    check_size(stream.path, "axes", len(sizes) // 4, MAX_AXES)
    shape = tuple(map(int, sizes.view(f"{stream.order}u4")))
    own_name, offset = stream.content(offset, end)
    name = field_name or own_name.tobytes().decode("latin-1")
    if flags & 0xFF != _STRUCT_CLASS:
        if name and all(shape):  # MATLAB keeps the insides of its objects in a variable with no name.
            yield _numbers(stream, offset, end, name, shape, bool(flags & _COMPLEX_FLAG))
    elif math.prod(shape) == 1 and name.count(".") < _MAX_DEPTH:
        width, offset = stream.content(offset, end)
        names, offset = stream.content(offset, end)
        for field in names.view(f"S{width.view(f'{stream.order}u4')[0]}"):
            _, start, length, offset = stream.element(offset, end)
            label = field.partition(b"\0")[0].decode("latin-1")
            yield from _matrix(stream, start, start + length, f"{name}.{label}")


def _numbers(stream: _Stream, offset: int, end: int, name: str, shape: tuple[int, ...], paired: bool) -> StoredArray:
    def part(at: int) -> tuple[np.dtype, int, int]:
        kind, start, length, following = stream.element(at, end)
        dtype = np.dtype(stream.order + _NUMBER_TYPES[kind])
        if length != math.prod(shape) * dtype.itemsize:
            raise damaged(stream.path, "MATLAB", "a variable's size and shape disagree")
        return dtype, start, following

    dtype, start, following = part(offset)

    def read(index: Index) -> np.ndarray:
        with parsing(stream.path, "MATLAB"):
            real = raw_reader(stream.source, start, shape, dtype, True)(index)
            if not paired:
                return real
            other_dtype, other_start, _ = part(following)
            return to_complex(real, raw_reader(stream.source, other_start, shape, other_dtype, True)(index))

    return StoredArray(stream.path, name, shape, np.result_type(dtype, np.complex64) if paired else dtype, read, True)


def _write_matrix(
    file: IO[bytes], name: str, shape: tuple[int, ...], dtype: np.dtype, pages: Iterable[np.ndarray]
) -> None:
    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    parts = ("real", "imag") if dtype.kind == "c" else ("real",)
    kind, number_class = (7, _SINGLE_CLASS) if np.finfo(dtype).bits == 32 else (9, _DOUBLE_CLASS)
    stored = np.dtype("<" + _NUMBER_TYPES[kind])
    length = math.prod(shape) * stored.itemsize
    header = element(6, struct.pack("<II", number_class | (_COMPLEX_FLAG if len(parts) == 2 else 0), 0))
    header += element(5, np.array(shape, "<i4").tobytes()) + element(1, name.encode())
    file.write(struct.pack("<II", _MATRIX, len(header) + len(parts) * (8 + length + -length % 8)) + header)
    for part in parts:
        file.write(struct.pack("<II", kind, length))
        file.writelines(getattr(page, part).astype(stored).tobytes("F") for page in pages)
        file.write(bytes(-length % 8))
