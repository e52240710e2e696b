"""A frame as an `.npz` body."""

import io
import zipfile
from collections.abc import Mapping
from functools import lru_cache

import numpy as np


def encode_npz(arrays: Mapping[str, np.ndarray]) -> bytes:
    """What `numpy.savez` writes, without its copy of each array, and with headers remembered from frame to frame."""
    body = io.BytesIO()
    with zipfile.ZipFile(body, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                member.write(_header(array.dtype.str, array.shape))
                member.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return body.getvalue()


@lru_cache(64)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": shape})
    return header.getvalue()
