"""Reading the MRD stream protocol, from a socket or a file alike.

The `ismrmrd` package's deserializer allocates whatever size a message declares, takes a short read for data, and
blocks. So the framing is done here, around that package's headers; its serializer does all the writing.
"""

import ctypes
import math
import struct
from collections.abc import Generator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.io.mrd.acquisitions import make_readout, payload_floats
from sblmri.io.mrd.header import decode_text
from sblmri.io.mrd.library import ismrmrd

ID_BYTES = 2
CONFIG_NAME_BYTES = 1024
MAX_TEXT_BYTES = 2**23
MAX_ARRAY_AXES = 7

# The package's own table makes the 32-bit integer type a 64-bit one.
PIXEL_TYPES = dict(enumerate(map(np.dtype, ("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16")), start=1))


class Kind(IntEnum):
    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


@dataclass(frozen=True, eq=False)
class Picture:
    """`head` is an `ismrmrd.ImageHeader`, and `data` is (channel, z, y, x)."""

    head: Any
    attributes: str
    data: np.ndarray


Parser = Generator[int, bytes, Any]
"""Yields how many bytes it needs next, is sent exactly those, and returns the message's content."""


def message_kind(identifier: bytes) -> Kind:
    number = int.from_bytes(identifier, "little")
    try:
        return Kind(number)
    except ValueError:
        expected = "an MRD message, one of " + ", ".join(str(kind.value) for kind in Kind)
        raise InvalidInputError("message id", expected, str(number)) from None


def parse_body(kind: Kind, most_bytes: int) -> Parser:
    """Text for a config, header or text; a `Readout`; a `Picture`; and None for what is of no use here."""

    def checked(size: int, most: int = most_bytes) -> int:
        if size > most:
            raise InvalidInputError(f"{kind.name.lower()} message", f"at most {most} bytes", f"{size} declared")
        return size

    if kind == Kind.ACQUISITION:
        head = yield from _fixed(ismrmrd.AcquisitionHeader)
        trajectory, data = payload_floats(head)
        floats = np.frombuffer((yield checked(4 * (trajectory + data))), "<f4")
        return make_readout(head, floats[:trajectory], floats[trajectory:])
    if kind == Kind.CONFIG_NAME:
        return decode_text((yield CONFIG_NAME_BYTES))
    if kind in (Kind.CONFIG_TEXT, Kind.HEADER, Kind.TEXT):
        length = int.from_bytes((yield 4), "little")
        return decode_text((yield checked(length, min(most_bytes, MAX_TEXT_BYTES))))
    if kind == Kind.IMAGE:
        head = yield from _fixed(ismrmrd.ImageHeader)
        length = int.from_bytes((yield 8), "little")
        attributes = decode_text((yield checked(length, min(most_bytes, MAX_TEXT_BYTES))))
        shape, pixel = (head.channels, *reversed(head.matrix_size)), _pixel_type(head.data_type)
        pixels = yield checked(math.prod(shape) * pixel.itemsize)
        return Picture(head, attributes, np.frombuffer(pixels, pixel).reshape(shape))
    if kind == Kind.WAVEFORM:
        head = yield from _fixed(ismrmrd.WaveformHeader)
        yield checked(4 * head.channels * head.number_of_samples)
    if kind == Kind.ARRAY:
        code, _, axes = struct.unpack("<3H", (yield 6))
        if axes > MAX_ARRAY_AXES:
            raise InvalidInputError("array message", f"at most {MAX_ARRAY_AXES} axes", str(axes))
        yield checked(math.prod(struct.unpack(f"<{axes}Q", (yield 8 * axes))) * _pixel_type(code).itemsize)
    return None


def _fixed(structure: Any) -> Parser:
    return structure.from_buffer_copy((yield ctypes.sizeof(structure)))


def _pixel_type(code: int) -> np.dtype:
    if code not in PIXEL_TYPES:
        raise InvalidInputError("data_type", f"1 to {len(PIXEL_TYPES)}", str(code))
    return PIXEL_TYPES[code]
