"""A frame's body, JSON or `.npz`, as the one validated frame type."""

import asyncio
from contextlib import suppress
from typing import Any

import numpy as np

from sblmri import Frame, InvalidInputError, Settings, parse_frame
from sblmri.data import checks
from sblmri_service.config import Config
from sblmri_service.errors import TooLargeError
from sblmri_service.http.array_body import is_npz, parse_npz
from sblmri_service.http.dependencies import LARGEST_INDEX
from sblmri_service.http.json_body import parse_arrays

NPZ_TYPE = "application/x-npz"


QUICK_BYTES = 6 * 2**20
"""An `.npz` that unpacks to no more is read in a few milliseconds at most, so a thread would only add to its time."""


async def read_frame(body: bytes, content_type: str, settings: Settings, config: Config) -> tuple[Frame, int | None]:
    """As `parse_frame_body`, without holding up the event loop."""
    if is_npz(body) and len(body) <= QUICK_BYTES:
        with suppress(TooLargeError):
            return _frame_of(parse_npz(body, min(QUICK_BYTES, config.max_unpacked_bytes)), settings)
    return await asyncio.to_thread(parse_frame_body, body, content_type, settings, config)


def parse_frame_body(body: bytes, content_type: str, settings: Settings, config: Config) -> tuple[Frame, int | None]:
    """The frame, and its `index` if it has one. The bytes tell the format, so a wrong Content-Type does no harm."""
    fields: dict[str, Any]
    if is_npz(body):
        fields = parse_npz(body, config.max_unpacked_bytes)
    elif body.startswith(np.lib.format.MAGIC_PREFIX):
        raise InvalidInputError("body", "an .npz archive, which names its fields (numpy.savez)", "one .npy array")
    elif content_type.lower().startswith(NPZ_TYPE) and b"{" not in body[:16]:
        raise InvalidInputError("body", "an .npz archive", f"bytes that start with {body[:8]!r}")
    else:
        fields = parse_arrays(body, config)
    return _frame_of(fields, settings)


def _frame_of(fields: dict[str, Any], settings: Settings) -> tuple[Frame, int | None]:
    for name, value in fields.items():
        if isinstance(value, str):
            fields[name] = np.asarray("")  # Refused below as text, or as an unknown field, whatever its length.
    index = fields.pop("index", None)
    if index is not None:
        index = checks.shaped("index", checks.whole("index", index, LARGEST_INDEX), (), (1,)).item()
    return parse_frame(settings, fields), index
