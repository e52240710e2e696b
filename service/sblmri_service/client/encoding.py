"""A frame as an `.npz` body.

`numpy.savez` copies each array twice and takes a slow checksum of it, which costs a multi-coil frame milliseconds.
An uncompressed ZIP archive is simple enough to write here: a header before each member, and a list of them at the end.
"""

import io
import struct
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from zlib_ng.zlib_ng import crc32

from sblmri import InvalidInputError

LARGEST_BYTES = 2**31
_VERSION = 20
_FIRST_OF_JANUARY_1980 = 0x21


def encode_npz(arrays: Mapping[str, np.ndarray]) -> bytes:
    if (total := sum(array.nbytes for array in arrays.values())) > LARGEST_BYTES:
        raise InvalidInputError("frame", f"at most {LARGEST_BYTES} bytes", str(total))
    parts: list[bytes | memoryview] = []
    listing, offset = b"", 0
    for field, array in arrays.items():
        name, header = f"{field}.npy".encode("ascii"), _npy_header(array.dtype.str, array.shape)
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        size, checksum = len(header) + len(data), crc32(data, crc32(header))
        # Version needed, flags, method, time, date; checksum, packed and plain sizes; lengths of name and extras.
        facts = struct.pack("<5H3I2H", _VERSION, 0, 0, 0, _FIRST_OF_JANUARY_1980, checksum, size, size, len(name), 0)
        opening = b"PK\x03\x04" + facts + name
        parts += [opening, header, data]
        listing += b"PK\x01\x02" + struct.pack("<H", _VERSION) + facts + struct.pack("<10xI", offset) + name
        offset += len(opening) + size
    end = b"PK\x05\x06" + struct.pack("<4x2H2I2x", len(arrays), len(arrays), len(listing), offset)
    return b"".join([*parts, listing, end])


@lru_cache(64)
def _npy_header(dtype: str, shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": shape})
    return header.getvalue()
