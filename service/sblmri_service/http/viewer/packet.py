"""Several pictures in one reply: a 4-byte length, a JSON header of that length, then the pictures' raw values."""

import json
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from fastapi import Response


class PacketResponse(Response):
    media_type = "application/octet-stream"


def pack(pictures: Mapping[str, np.ndarray], **facts: Any) -> bytes:
    """Real 2-D arrays travel as little-endian float32, and uint8 as it is. Each starts at a multiple of 4 bytes."""
    described, parts, offset = {}, [], 0
    for name, picture in pictures.items():
        values = picture if picture.dtype == np.uint8 else picture.astype("<f4", copy=False)
        height, width = values.shape
        described[name] = {"type": values.dtype.name, "height": height, "width": width, "offset": offset}
        parts.append(_padded(values.tobytes()))
        offset += len(parts[-1])
    header = _padded(json.dumps({**facts, "pictures": described}).encode())
    return b"".join([struct.pack("<I", len(header)), header, *parts])


def _padded(data: bytes) -> bytes:
    return data + b" " * (-len(data) % 4)
