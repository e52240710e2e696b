"""`.npy` and `.npz` bodies. Declared sizes are checked before anything is allocated, and nothing is unpickled."""

import io
import math
import struct
import zipfile
from functools import lru_cache
from typing import IO

import numpy as np
from numpy.lib import format as npy

from sblmri import InvalidInputError, SblmriError
from sblmri_service.errors import TooLargeError

MOST_ARRAYS = 16
LONGEST_HEADER = 4096
LONGEST_DIRECTORY = 2**16
WIDEST_ITEM = np.dtype(np.complex128).itemsize
_READ_BYTES = 2**18
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")


def is_npz(body: bytes) -> bool:
    return body.startswith(_ZIP_STARTS)


def parse_npy(field: str, body: bytes, most_bytes: int) -> np.ndarray:
    return _read_array(field, io.BytesIO(body), len(body), _Allowance(most_bytes))


def parse_npz(body: bytes, most_bytes: int) -> dict[str, np.ndarray]:
    allowance = _Allowance(most_bytes)
    arrays = {}
    try:
        with zipfile.ZipFile(_Archive(body)) as archive:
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
                    arrays[field] = _read_array(field, file, member.file_size, allowance)
    except SblmriError:
        raise
    except Exception as error:  # zipfile has a dozen ways to say that an archive is damaged.
        raise InvalidInputError("body", "an .npz archive", f"a damaged or incomplete one ({error})") from None
    return arrays


class _Archive(io.BytesIO):
    """zipfile reads the list of members in one piece, and makes an object of each before they can be counted."""

    def __init__(self, body: bytes) -> None:
        super().__init__(body)
        self._listed = False

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        if not self._listed and size is not None and size > 0 and data.startswith(b"PK\x01\x02"):
            self._listed = len(data) <= LONGEST_DIRECTORY
            if not self._listed:
                raise InvalidInputError("body", f"an .npz of at most {MOST_ARRAYS} arrays", "far more")
        return data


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


def _read_array(field: str, file: IO[bytes], size: int, allowance: _Allowance) -> np.ndarray:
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
    for start in range(0, wanted, _READ_BYTES):
        part = data[start : start + _READ_BYTES]
        part.data[:] = file.read(len(part))
    return data.view(dtype).reshape(shape, order="F" if fortran_order else "C")


def _read_header(field: str, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        major, _ = npy.read_magic(file)
        layout = {1: "<H", 2: "<I", 3: "<I"}[major]
        prefix = file.read(struct.calcsize(layout))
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
