"""A session as a file, a chunk at a time, so that its length costs no memory."""

import csv
import io
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sblmri.io.pictures.gif import gif_chunks
from sblmri_service.http.viewer.layers import intensity
from sblmri_service.store.records import FrameResult
from sblmri_service.store.session import SessionStore

PAGE = 200
SLOWEST_RATE = 0.1

_FORMULA_START = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")


def npy_chunks(store: SessionStore, count: int) -> Iterator[bytes]:
    """(frame, y, x) at full precision. A failed frame is NaN, so that the others keep their indices."""
    dtype = np.dtype(np.float64 if store.settings.is_dense else np.complex64)
    if store.settings.is_dense:
        # Any one frame of a dense session may be complex. The empty chunks let others work during the search.
        for image in _images(store, count):
            dtype = np.promote_types(dtype, image.dtype)
            yield b""
    header = io.BytesIO()
    description = {"descr": dtype.str, "fortran_order": False, "shape": (count, *store.settings.shape)}
    np.lib.format.write_array_header_1_0(header, description)
    yield header.getvalue()
    for image in _images(store, count):
        yield image.astype(dtype, copy=False).tobytes()


def windowed_gif_chunks(store: SessionStore, count: int, low: float, high: float, rate: float) -> Iterator[bytes]:
    """The series with `low` as black and `high` as white. A failed frame is black."""
    images = (intensity(image).astype(np.float64) for image in _images(store, count))
    shares = (np.nan_to_num((image.clip(low, high) - low) / (high - low)) for image in images)
    return gif_chunks(shares, 1.0, 1 / max(rate, SLOWEST_RATE))


def csv_chunks(store: SessionStore, name: str, count: int) -> Iterator[bytes]:
    """A row for each result. The byte-order mark makes Excel read the text as UTF-8."""
    columns = [*FrameResult.model_fields, "nmse_db", "estimated_nmse_db", "session"]
    yield "\ufeff".encode() + _csv([columns])
    for results in _pages(store, count):
        yield _csv([[_cell(value) for value in _row(result, name)] for result in results])


def as_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula: a leading apostrophe marks it as text."""
    return "'" + text if _FORMULA_START.match(text) else text


def _row(result: FrameResult, name: str) -> list[Any]:
    decibels = [10 * math.log10(ratio) if ratio else None for ratio in (result.nmse, result.estimated_nmse)]
    return [*result.model_dump().values(), *decibels, name]


def _cell(value: Any) -> Any:
    value = " ".join(value) if isinstance(value, list) else value
    return as_text(value) if isinstance(value, str) else value


def _csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode(errors="replace")


def _pages(store: SessionStore, count: int) -> Iterator[list[FrameResult]]:
    return (store.read_results(offset, min(PAGE, count - offset)) for offset in range(0, count, PAGE))


def _images(store: SessionStore, count: int) -> Iterator[np.ndarray]:
    for results in _pages(store, count):
        for result in results:
            done = result.status == "done"
            yield store.read_array(result.index, "image") if done else np.full(store.settings.shape, np.nan)
