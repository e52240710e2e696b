"""`.npy` and `.npz` bodies. Declared sizes are checked before anything is allocated, and nothing is unpickled."""

import io
import math
import struct
import zipfile
from functools import lru_cache
from typing import IO

import numpy as np
from numpy.lib import format as npy
from zlib_ng.zlib_ng import crc32

from sblmri import InvalidInputError, SblmriError
from sblmri_service.errors import TooLargeError

MOST_ARRAYS = 16
LONGEST_HEADER = 4096
LONGEST_READ = 2**18
WIDEST_ITEM = np.dtype(np.complex128).itemsize
_PIECE_BYTES = LONGEST_READ // 2
_MEMBER_HEADER = struct.Struct("<26x2H")  # It ends with the lengths of the name and extras that follow it.
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")


def is_npz(body: bytes) -> bool:
    return body.startswith(_ZIP_STARTS)


def parse_npy(field: str, body: bytes, most_bytes: int) -> np.ndarray:
    return _read_array(field, io.BytesIO(body), len(body), _Allowance(most_bytes))


def parse_npz(body: bytes, most_bytes: int) -> dict[str, np.ndarray]:
    allowance = _Allowance(most_bytes)
    arrays = {}
    try:
        with zipfile.ZipFile(_Listing(body)) as archive:
            members = archive.infolist()
            if len(members) > MOST_ARRAYS:
                raise InvalidInputError("body", f"an .npz of at most {MOST_ARRAYS} arrays", str(len(members)))
            allowance.check("body", sum(member.file_size for member in members))
            for member in members:
                field = member.filename.removesuffix(".npy")
                if field in arrays:
                    raise InvalidInputError(field, "each field once", "it twice")
                # The other methods are unpacked without a bound on their output.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InvalidInputError(field, "an array stored or deflated, as NumPy does", "another compression")
                with archive.open(member) as file:
                    source = _stored(body, member) if member.compress_type == zipfile.ZIP_STORED else file
                    arrays[field] = _read_array(field, source, member.file_size, allowance)
    except SblmriError:
        raise
    except Exception as error:  # zipfile has a dozen ways to say that an archive is damaged.
        raise InvalidInputError("body", "an .npz archive", f"a damaged or incomplete one ({error})") from None
    return arrays


class _Listing(io.BytesIO):
    """zipfile reads the list of members in one piece, and makes an object of each before they can be counted."""

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > LONGEST_READ:
            raise InvalidInputError("body", f"an .npz of at most {MOST_ARRAYS} arrays", "far more")
        return super().read(size)


class _InPlace:
    """Reads bytes without copying them."""

    def __init__(self, data: memoryview) -> None:
        self._data = data
        self._at = 0

    def read(self, size: int) -> memoryview:
        part = self._data[self._at : self._at + size]
        self._at += len(part)
        return part

    def tell(self) -> int:
        return self._at


def _stored(body: bytes, member: zipfile.ZipInfo) -> _InPlace:
    """An uncompressed member, checked ten times as fast as zipfile would: its checksum is most of a frame's parsing."""
    start = member.header_offset + _MEMBER_HEADER.size + sum(_MEMBER_HEADER.unpack_from(body, member.header_offset))
    data = memoryview(body)[start : start + member.file_size]
    if len(data) != member.file_size or crc32(data) != member.CRC:
        raise zipfile.BadZipFile(f"wrong checksum for {member.filename}")
    return _InPlace(data)


class _Allowance:
    """Narrow numbers are widened to at least 8 bytes by the checks on a frame, and are counted so."""

    def __init__(self, most_bytes: int) -> None:
        self._most = most_bytes
        self._used = 0

    def check(self, field: str, size: int) -> None:
        if size > self._most:
            raise TooLargeError.over(field, f"{self._most} bytes unpacked", "max_unpacked_bytes", f"{size} bytes")

    def take(self, field: str, values: int, dtype: np.dtype) -> None:
        self._used += values * max(dtype.itemsize, 8)
        self.check(field, self._used)


def _read_array(field: str, file: IO[bytes] | _InPlace, size: int, allowance: _Allowance) -> np.ndarray:
    shape, fortran_order, dtype = _read_header(field, file)
    if dtype.kind not in "biufc" or dtype.itemsize > 2 * WIDEST_ITEM:
        raise InvalidInputError(field, "an array of numbers", f"values of type {dtype}")
    if len(shape) > 8 or not all(type(length) is int and length >= 0 for length in shape):
        raise InvalidInputError(field, "an array of a few axes", f"shape {shape}")
    # An axis of length zero must not hide the others.
    allowance.take(field, math.prod(max(length, 1) for length in shape), dtype)
    wanted, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if wanted != present:
        raise InvalidInputError(field, f"{wanted} bytes for shape {shape} of {dtype}", f"{present} bytes")
    data = np.empty(wanted, np.uint8)
    for start in range(0, wanted, _PIECE_BYTES):
        part = data[start : start + _PIECE_BYTES]
        part.data[:] = file.read(len(part))
    return data.view(dtype).reshape(shape, order="F" if fortran_order else "C")


def _read_header(field: str, file: IO[bytes] | _InPlace) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        major, _ = npy.read_magic(io.BytesIO(file.read(npy.MAGIC_LEN)))
        layout = {1: "<H", 2: "<I", 3: "<I"}[major]
        prefix = bytes(file.read(struct.calcsize(layout)))
        (length,) = struct.unpack(layout, prefix)
        if length > LONGEST_HEADER:
            raise ValueError("its header is too long")
        return _evaluate_header(major, prefix + file.read(length))
    except Exception as error:  # The header is Python source, and fails in as many ways.
        raise InvalidInputError(field, "an array in .npy format", f"something else ({str(error)[:100]})") from None


@lru_cache(256)
def _evaluate_header(major: int, header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    return read(io.BytesIO(header))
