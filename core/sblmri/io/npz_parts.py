"""An `.npz` in parts, for a frame's body or a checkpoint.

`numpy.savez` copies each array twice and takes a slow checksum of it, which costs a multi-coil frame milliseconds.
An uncompressed ZIP archive is simple enough to write here: a header before each member, and a list of them at the end.
"""

import io
import struct
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from zlib_ng.zlib_ng import crc32

from sblmri.data.errors import InvalidInputError

LARGEST_BYTES = 2**32 - 2**24
_ALIGNMENT = 64
_PADDING_FIELD = 0xD935
_JOINED_BYTES = 2**16
_VERSION = 20
_FIRST_OF_JANUARY_1980 = 0x21


def encode_npz(arrays: Mapping[str, np.ndarray]) -> list[bytes | memoryview]:
    """The archive in parts, the large ones being the arrays' own memory. Each array is aligned for use in place."""
    if (total := sum(array.nbytes for array in arrays.values())) > LARGEST_BYTES:
        raise InvalidInputError("arrays", f"at most {LARGEST_BYTES} bytes", str(total))
    parts: list[bytes | memoryview] = []
    pending, listing, offset = b"", b"", 0
    for field, array in arrays.items():
        is_fortran = array.flags.f_contiguous and not array.flags.c_contiguous
        name, header = f"{field}.npy".encode("ascii"), _npy_header(array.dtype.str, array.shape, is_fortran)
        data = array.ravel("F" if is_fortran else "C").view(np.uint8).data
        size, checksum = len(header) + len(data), crc32(data, crc32(header))
        # Version needed, flags, method, time, date; checksum, packed and plain sizes; the length of the name.
        facts = struct.pack("<5H3IH", _VERSION, 0, 0, 0, _FIRST_OF_JANUARY_1980, checksum, size, size, len(name))
        padding = -(offset + 34 + len(name)) % _ALIGNMENT
        extra = struct.pack(f"<2H{padding}x", _PADDING_FIELD, padding)
        opening = b"PK\x03\x04" + facts + struct.pack("<H", len(extra)) + name + extra
        pending += opening + header
        if len(data) > _JOINED_BYTES:
            parts, pending = [*parts, pending, data], b""
        else:
            pending += data
        listing += b"PK\x01\x02" + struct.pack("<H", _VERSION) + facts + struct.pack("<12xI", offset) + name
        offset += len(opening) + size
    end = b"PK\x05\x06" + struct.pack("<4x2H2I2x", len(arrays), len(arrays), len(listing), offset)
    return [*parts, pending + listing + end]


@lru_cache(256)
def _npy_header(dtype: str, shape: tuple[int, ...], is_fortran: bool) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": is_fortran, "shape": shape})
    return header.getvalue()
