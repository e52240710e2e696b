"""`.npy` and `.npz` bodies, read only once the sizes that they declare are found to be within the limit."""

import math

import numpy as np

from sblmri.io.npy import NpyArray, open_npy, open_npz
from sblmri_service.errors import TooLargeError
from sblmri_service.http.bodies import Body

MOST_ARRAYS = 16
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")


def is_npz(body: Body) -> bool:
    return bytes(body[:4]) in _ZIP_STARTS


def parse_npy(field: str, body: Body, most_bytes: int) -> np.ndarray:
    return _read([open_npy(body, field)], most_bytes)[field]


def parse_npz(body: Body, most_bytes: int) -> dict[str, np.ndarray]:
    return _read(open_npz(body, MOST_ARRAYS), most_bytes)


def _read(arrays: list[NpyArray], most_bytes: int) -> dict[str, np.ndarray]:
    size = 0
    for array in arrays:
        # The checks on a frame widen narrow numbers to 8 bytes. An axis of length zero must not hide the others.
        size += math.prod(max(length, 1) for length in array.shape) * max(array.dtype.itemsize, 8)
        if size > most_bytes:
            raise TooLargeError.over(array.name, f"{most_bytes} bytes unpacked", "max_unpacked_bytes", f"{size} bytes")
    return {array.name: array.read() for array in arrays}
