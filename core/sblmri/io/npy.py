"""The `.npy` and `.npz` formats, parsed with bounds. Nothing is allocated until read, and nothing is unpickled."""

import io
import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy
from zlib_ng.zlib_ng import crc32

from sblmri.data.errors import InvalidInputError, SblmriError

LONGEST_HEADER = 10_000
LONGEST_LISTING = 2**18
MAX_AXES = 32
_PIECE_BYTES = 2**17
_LOCAL_HEADER = struct.Struct("<26x2H")  # It ends with the lengths of the name and extras that follow it.
# A signature; flags and method; checksum, packed and plain sizes; lengths of name, extras and comment; offset.
_LISTED = struct.Struct("<4s4x2H4x3I3H8xI")
_END = struct.Struct("<4s6xH2I2x")  # A signature, the count of members, and the size and offset of their list.


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    offset: int

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    @property
    def holds_numbers(self) -> bool:
        return self.dtype.kind in "biufc"


class NpyArray(NamedTuple):
    """An array as declared. `read` gives a writable one, which may lie in the bytes that were opened."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]


def read_header(name: str, file: IO[bytes]) -> NpyHeader:
    try:
        start = file.read(npy.MAGIC_LEN)
        if start[:1] == b"\x80":
            raise ValueError("a pickle, which is never loaded")
        major, _ = npy.read_magic(io.BytesIO(start))
        layout = {1: "<H", 2: "<I", 3: "<I"}[major]
        prefix = file.read(struct.calcsize(layout))
        (length,) = struct.unpack(layout, prefix)
        if length > LONGEST_HEADER:
            raise ValueError("its header is too long")
        shape, fortran_order, dtype = _evaluated(major, prefix + file.read(length))
    except Exception as error:  # The header is Python source, and fails in as many ways. Their messages quote it.
        cause = f" ({error})" if str(error).startswith(("a pickle", "its header")) else ""
        raise InvalidInputError(name, "an array in .npy format", f"something else{cause}") from None
    if len(shape) > MAX_AXES or not all(type(length) is int and length >= 0 for length in shape):
        raise InvalidInputError(name, "an array of a few axes", f"shape {shape}"[:200])
    return NpyHeader(shape, fortran_order, dtype, len(start) + len(prefix) + length)


def check_numbers(name: str, header: NpyHeader) -> None:
    if not header.holds_numbers:
        pickled = "pickled Python objects, which are never loaded"
        raise InvalidInputError(name, "an array of numbers", pickled if header.dtype.hasobject else "text or records")


def check_method(name: str, member: zipfile.ZipInfo) -> None:
    """The other methods unpack a whole block at once, however large it turns out."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InvalidInputError(name, "an array stored or deflated, as NumPy does", "another compression")


def data_offset(file: IO[bytes], member: zipfile.ZipInfo) -> int:
    """Where a member's bytes begin in its archive."""
    file.seek(member.header_offset)
    return sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))) + file.tell()


def open_npy(data: bytes | memoryview, name: str = "body") -> NpyArray:
    return _opened(name, memoryview(data), len(data))


def open_npz(data: bytes | memoryview, most_arrays: int, name: str = "body") -> list[NpyArray]:
    if plain := _plain_members(memoryview(data), most_arrays):
        return [_opened(field, member, len(data)) for field, member in plain.items()]
    arrays: dict[str, NpyArray] = {}
    too_many = partial(InvalidInputError, name, f"an .npz of at most {most_arrays} arrays")
    with _unzipping(name):
        archive = zipfile.ZipFile(_ShortReads(bytes(data), partial(too_many, "far more")))
        if len(members := archive.infolist()) > most_arrays:
            raise too_many(str(len(members)))
        for member in members:
            field = member.filename.removesuffix(".npy")
            if field in arrays:
                raise InvalidInputError(field, "each field once", "it twice")
            check_method(field, member)
            with archive.open(member) as file:
                header = _checked(field, read_header(field, file), member.file_size)
            read = partial(_from_member, name, archive, member, header)
            arrays[field] = NpyArray(field, header.shape, header.dtype, read)
    return list(arrays.values())


def _plain_members(data: memoryview, most: int) -> dict[str, memoryview] | None:
    """The members of a sound archive with nothing compressed. All else, and every refusal, is left to zipfile.

    That would copy a frame twice and take a slow checksum of it, for several milliseconds.
    """
    members: dict[str, memoryview] = {}
    with suppress(struct.error, UnicodeError):
        signature, count, size, at = _END.unpack(data[-_END.size :])
        if signature != b"PK\x05\x06" or count > most or at + size != len(data) - _END.size:
            return None
        for _ in range(count):
            signature, flags, method, checksum, packed, plain, *lengths, offset = _LISTED.unpack_from(data, at)
            field = str(data[at + _LISTED.size :][: lengths[0]], "ascii").removesuffix(".npy")
            start = offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack_from(data, offset))
            members[field] = member = data[start : start + plain]
            if signature != b"PK\x01\x02" or flags or method or (packed, checksum) != (len(member), crc32(member)):
                return None
            at += _LISTED.size + sum(lengths)
        if len(members) == count and at == len(data) - _END.size:
            return members
    return None


def _opened(name: str, data: memoryview, whole: int) -> NpyArray:
    header = _checked(name, read_header(name, io.BytesIO(data[: LONGEST_HEADER + 16])), len(data))
    return NpyArray(name, header.shape, header.dtype, partial(_from_bytes, data, header, whole))


class _ShortReads(io.BytesIO):
    """zipfile reads the list of members in one piece, and makes an object of each before they can be counted."""

    def __init__(self, data: bytes, refusal: Callable[[], SblmriError]) -> None:
        super().__init__(data)
        self._refusal = refusal

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > LONGEST_LISTING:
            raise self._refusal()
        return super().read(size)


@contextmanager
def _unzipping(name: str) -> Iterator[None]:
    try:
        yield
    except (SblmriError, MemoryError):
        raise
    except Exception as error:  # zipfile has a dozen ways to say that an archive is damaged.
        raise InvalidInputError(name, "an .npz archive", f"a damaged or incomplete one ({error})") from None


@lru_cache(256)
def _evaluated(major: int, header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    return (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(io.BytesIO(header))


def _checked(name: str, header: NpyHeader, size: int) -> NpyHeader:
    check_numbers(name, header)
    if header.end != size:
        expected = f"{header.end - header.offset} bytes for shape {header.shape} of {header.dtype}"
        raise InvalidInputError(name, expected, f"{size - header.offset} bytes")
    return header


def _from_member(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo, header: NpyHeader) -> np.ndarray:
    with _unzipping(name):
        values = np.empty(header.end - header.offset, np.uint8)
        with archive.open(member) as file:
            file.read(header.offset)
            for start in range(0, len(values), _PIECE_BYTES):
                part = values[start : start + _PIECE_BYTES]
                part.data[:] = file.read(len(part))
        return _shaped(values, header)


def _from_bytes(data: memoryview, header: NpyHeader, whole: int) -> np.ndarray:
    """In place if it is most of the `whole` bytes, which it keeps in memory, and aligned as a new array would be."""
    values = np.frombuffer(data, np.uint8)[header.offset :]
    in_place = not data.readonly and 2 * len(values) > whole and values.ctypes.data % 16 == 0
    return _shaped(values if in_place else values.copy(), header)


def _shaped(values: np.ndarray, header: NpyHeader) -> np.ndarray:
    return values.view(header.dtype).reshape(header.shape, order="F" if header.fortran_order else "C")
