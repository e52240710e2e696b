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
from sblmri_service.http.bodies import QUICK_BYTES, Body
from sblmri_service.http.dependencies import LARGEST_INDEX
from sblmri_service.http.json_body import parse_arrays

NPZ_TYPE = "application/x-npz"


async def read_frame(body: Body, content_type: str, settings: Settings, config: Config) -> tuple[Frame, int | None]:
    """As `parse_frame_body`, without holding up the event loop. A small `.npz` takes less time than a thread would."""
    if is_npz(body) and len(body) <= QUICK_BYTES:
        with suppress(TooLargeError):
            return _frame_of(parse_npz(body, min(QUICK_BYTES, config.max_unpacked_bytes)), settings)
    return await asyncio.to_thread(parse_frame_body, body, content_type, settings, config)


def parse_frame_body(body: Body, content_type: str, settings: Settings, config: Config) -> tuple[Frame, int | None]:
    """The frame, and its `index` if it has one. The bytes tell the format, so a wrong Content-Type does no harm."""
    fields: dict[str, Any]
    start = bytes(body[:16])
    if is_npz(body):
        fields = parse_npz(body, config.max_unpacked_bytes)
    elif start.startswith(np.lib.format.MAGIC_PREFIX):
        raise InvalidInputError("body", "an .npz archive, which names its fields (numpy.savez)", "one .npy array")
    elif content_type.lower().startswith(NPZ_TYPE) and b"{" not in start:
        raise InvalidInputError("body", "an .npz archive", f"bytes that start with {start[:8]!r}")
    else:
        fields = parse_arrays(bytes(body), config)
    return _frame_of(fields, settings)


def _frame_of(fields: dict[str, Any], settings: Settings) -> tuple[Frame, int | None]:
    for name, value in fields.items():
        if isinstance(value, str):
            fields[name] = np.asarray("")  # Refused below as text, or as an unknown field, whatever its length.
    index = fields.pop("index", None)
    if index is not None:
        index = checks.shaped("index", checks.whole("index", index, LARGEST_INDEX), (), (1,)).item()
    return parse_frame(settings, fields), index
