"""A session as a file, a chunk at a time, so that its length costs no memory."""

import csv
import io
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sblmri.io.pictures.gif import gif_chunks
from sblmri_service.http.viewer.shown import ShownImages, intensity
from sblmri_service.store.records import FrameResult

SLOWEST_RATE = 0.1
FIGURES = [name for name in FrameResult.model_fields if name != "solving_seconds"]

_FORMULA_START = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")


def npy_chunks(images: ShownImages) -> Iterator[bytes]:
    """(frame, y, x) at full precision. A failed frame is NaN, so that the others keep their indices."""
    is_dense = images.session.settings.is_dense
    dtype = np.dtype(np.float64 if is_dense else np.complex64)
    # Any one frame of a dense session may be complex. The empty chunks let others work during the search.
    for image in images if is_dense else ():
        dtype = np.promote_types(dtype, image.dtype)
        yield b""
    header = io.BytesIO()
    description = {"descr": dtype.str, "fortran_order": False, "shape": (len(images), *images.shape)}
    np.lib.format.write_array_header_1_0(header, description)
    yield header.getvalue()
    for image in images:
        yield image.astype(dtype, copy=False).tobytes()


def windowed_gif_chunks(images: ShownImages, low: float, high: float, rate: float) -> Iterator[bytes]:
    """The series with `low` as black and `high` as white. A failed frame is black."""
    values = (intensity(image).astype(np.float64) for image in images)
    shares = (np.nan_to_num((image.clip(low, high) - low) / (high - low)) for image in values)
    return gif_chunks(shares, 1.0, 1 / max(rate, SLOWEST_RATE))


def csv_chunks(images: ShownImages) -> Iterator[bytes]:
    """A row for each result. The byte-order mark makes Excel read the text as UTF-8."""
    yield "\ufeff".encode() + _csv([[*FIGURES, "nmse_db", "estimated_nmse_db", "session"]])
    for results in images.pages():
        yield _csv([[_cell(value) for value in _row(result, images.session.name)] for result in results])


def file_stem(name: str, fallback: str, refined: bool) -> str:
    """A name, less whatever a header or a file system could misread."""
    short = re.sub(r"\W+", "-", name)[:60].encode()[:120].decode(errors="ignore")
    return (short.strip("-") or fallback) + "-refined" * refined


def as_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula: a leading apostrophe marks it as text."""
    return "'" + text if _FORMULA_START.match(text) else text


def _row(result: FrameResult, session: str) -> list[Any]:
    decibels = [10 * math.log10(ratio) if ratio else None for ratio in (result.nmse, result.estimated_nmse)]
    return [*(getattr(result, name) for name in FIGURES), *decibels, session]


def _cell(value: Any) -> Any:
    value = " ".join(value) if isinstance(value, list) else value
    return as_text(value) if isinstance(value, str) else value


def _csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode(errors="replace")
