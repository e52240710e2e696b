"""A session as a file, a chunk at a time, so that its length costs no memory."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sblmri.io.pictures.gif import gif_chunks
from sblmri.io.pictures.writing import square_pixels
from sblmri_service.http.shown import ShownImages, intensity, shown_geometry, stamp_of
from sblmri_service.http.viewer.phase_difference import NoPictureError
from sblmri_service.http.viewer.traces import BAND_COLUMNS, Trace
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.records import FrameResult

SLOWEST_RATE = 0.1
FIGURES = [
    name for name in FrameResult.model_fields if name not in ("solving_seconds", "position_mm", "orientation", "hook")
]
PLACE_COLUMNS = [f"{name}_{axis}" for name in ("position_mm", "row_direction", "column_direction") for axis in "lps"]
EXCEL_READS_UTF8 = "\ufeff".encode()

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
    spacing = shown_geometry(images.session).pixel_spacing_mm
    return gif_chunks((square_pixels(image, spacing) for image in shares), 1.0, 1 / max(rate, SLOWEST_RATE))


def csv_chunks(images: ShownImages) -> Iterator[bytes]:
    """A row for each result, with a column for each number of the server's hook."""
    hooked: dict[str, None] = {}
    for results in images.pages():
        hooked |= dict.fromkeys(name for result in results if result.hook for name in result.hook.numbers)
        yield b""
    titles = [*FIGURES, *PLACE_COLUMNS, "nmse_db", "estimated_nmse_db", *(f"hook_{name}" for name in hooked), "session"]
    yield EXCEL_READS_UTF8 + _csv([titles])
    for results in images.pages():
        yield _csv([_row(images, result, hooked) for result in results])


def curve_csv_chunks(curves: Sequence[tuple[ShownImages, Trace]], column: str) -> Iterator[bytes]:
    """A row for each frame. A compared series has its own columns, and a blank value has its reason in `note`."""
    titles = []
    for prefix, (_, trace) in zip(("", "compared_"), curves, strict=False):
        band = [f"{column}_{name}" for name in BAND_COLUMNS] if trace.draws else []
        titles += [prefix + title for title in ("time_seconds", "trigger_seconds", column, *band, "note")]
    yield EXCEL_READS_UTF8 + _csv([["index", *titles]])
    for index in range(max(len(images) for images, _ in curves)):
        yield _csv([[index, *(cell for images, trace in curves for cell in _curve_cells(images, trace, index))]])


def as_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula: a leading apostrophe marks it as text."""
    return "'" + text if _FORMULA_START.match(text) else text


def _row(images: ShownImages, result: FrameResult, hooked: Iterable[str]) -> list[Any]:
    figures = dict(result) | {"time_seconds": images.seconds(result)}
    place = stamp_of(result).placed(images.session.geometry)
    return [
        *(figures[name] for name in FIGURES),
        *(place.position_mm or [None] * 3),
        *(place.orientation or [None] * 6),
        *(10 * math.log10(ratio) if ratio else None for ratio in (result.nmse, result.estimated_nmse)),
        *(result.hook and result.hook.numbers.get(name) for name in hooked),
        images.session.name,
    ]


def _curve_cells(images: ShownImages, trace: Trace, index: int) -> list[Any]:
    blank = [None] * (1 + len(BAND_COLUMNS) * bool(trace.draws))
    if index >= len(images):
        return [None, None, *blank, "This series has ended"]
    result = images.result(index)
    times = [images.seconds(result), result.trigger_seconds]
    if result.status != "done":
        return [*times, *blank, f"This frame failed: {result.error}"]
    try:
        return [*times, *(float(f"{value:.7g}") for value in trace.at(index)), "provisional" * bool(result.provisional)]
    except (NoPictureError, DamagedError) as reason:
        return [*times, *blank, str(reason)]


def _cell(value: Any) -> Any:
    value = " ".join(map(str, value)) if isinstance(value, list | tuple) else value
    return as_text(value) if isinstance(value, str) else value


def _csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, row) for row in rows])
    return text.getvalue().encode(errors="replace")
