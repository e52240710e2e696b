"""TIFF: a frame for each page, or the time axis of an ImageJ or OME hyperstack."""

import functools
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from sblmri.data.file_errors import (
    MAX_FRAME_VALUES,
    MAX_FRAMES,
    MAX_SERIES,
    FileError,
    check_size,
    damaged,
    parsing,
    quiet_library,
)
from sblmri.data.geometry import Geometry
from sblmri.data.series import ImageSeries, Series
from sblmri.io.pictures.luminance import check_picture_size, luminance, picture_values

_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "um": 1e-3, "micron": 1e-3}
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "min": 60.0}


def read_tiff(path: Path) -> list[Series]:
    with parsing(path, "TIFF"), _open(path) as file:
        pages = _whole_pages(path, file)
        first = file.pages.first
        shape = (first.imagelength, first.imagewidth)
        # Libraries save a stack of three or four grey images as the planes of one colour image.
        planes = first.samplesperpixel if first.axes == "SYX" and file.is_shaped else 1
        colour = first.samplesperpixel > planes
        order, axes = _order(path, file, len(pages) * planes)
        geometry = _geometry(file)

    def images(slice_index: int) -> Iterator[np.ndarray]:
        with parsing(path, "TIFF"):
            file = _open(path)
        with file:
            for number in order[:, slice_index]:
                with parsing(path, "TIFF"):
                    values = _decode(path, file, pages[number // planes])
                    image = values[number % planes] if planes > 1 else values
                    if image.ndim == 3:
                        image = luminance(np.moveaxis(image, first.axes.index("S"), -1))
                    image = image.reshape(shape)
                yield image

    understood = f"TIFF images, {axes}" + ", taken as their luminance" * colour
    series = functools.partial(ImageSeries, shape=shape, count=len(order), understood=understood, geometry=geometry)
    slices = range(order.shape[1])
    return [
        series(label=f"slice {i}" * (len(slices) > 1), slice=i, images=functools.partial(images, i)) for i in slices
    ]


def _open(path: Path) -> Any:
    """OME's metadata may name further files, which are not read."""
    return quiet_library("tifffile").TiffFile(path, _multifile=False, is_lsm=False, is_ndpi=False, is_scanimage=False)


def _whole_pages(path: Path, file: Any) -> list[int]:
    """The pages that are not thumbnails. tifffile stops without an error where a file is cut, so that is checked."""
    size, first, pages, seen = path.stat().st_size, file.pages.first, [], set()
    check_picture_size(path, (first.imagelength, first.imagewidth))
    check_size(path, "values in a page", max(math.prod(first.shape), math.prod(first.chunks)), MAX_FRAME_VALUES)
    for index, page in enumerate(file.pages):
        check_size(path, "or more pages", index, MAX_FRAMES)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if page.offset in seen or max(ends) > size:
            raise damaged(path, "TIFF", f"page {index} lies past the end, or repeats")
        seen.add(page.offset)
        if not page.is_reduced:
            if (page.shape, page.dtype) != (first.shape, first.dtype) or math.prod(page.chunks) > MAX_FRAME_VALUES:
                raise FileError(f"{path.name}: expected pages of one size and type, got another on page {index}")
            pages.append(index)
    file.filehandle.seek(file.pages.next_page_offset)
    if struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0] or not pages:
        raise damaged(path, "TIFF", f"it ends after {len(pages)} pages")
    return pages


def _order(path: Path, file: Any, count: int) -> tuple[np.ndarray, str]:
    """The image number of each (frame, slice)."""
    numbers = np.arange(count)
    if file.is_imagej and (declared := file.imagej_metadata.get("images", count)) != count:
        raise damaged(path, "TIFF", f"{count} pages of the {int(declared)} that it declares")
    if file.is_imagej or file.is_ome:
        series = file.series[0]
        lengths = {name: n for name, n in zip(series.axes, series.shape, strict=True) if name not in "YXS"}
        if len(lengths) > 1 and "T" in lengths and math.prod(lengths.values()) == count:
            check_size(path, "slices and channels", count // lengths["T"], MAX_SERIES)
            stack = np.moveaxis(numbers.reshape(list(lengths.values())), list(lengths).index("T"), 0)
            return stack.reshape(lengths["T"], -1), f"a hyperstack of axes {''.join(lengths)}"
    return numbers[:, None], "a frame for each page"


def _decode(path: Path, file: Any, index: int) -> np.ndarray:
    page = file.pages[index]
    if page.compression in (1, 8, 32946) and page.photometric != 3:
        return page.asarray()
    # tifffile needs a further package for LZW and JPEG, and leaves a palette unapplied.
    with Image.open(path, formats=("TIFF",)) as picture:
        picture.seek(index)
        return picture_values(picture)


def _geometry(file: Any) -> Geometry:
    stated = file.imagej_metadata or {}
    unit, (across, down) = _MILLIMETRES.get(stated.get("unit", "")), file.pages.first.resolution
    interval = stated.get("finterval")
    seconds = interval * _SECONDS.get(stated.get("tunit", ""), 1) if isinstance(interval, int | float) else None
    return Geometry.checked((unit / down, unit / across) if unit and across and down else None, None, seconds)
