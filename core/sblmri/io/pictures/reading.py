"""Image series in picture files: GIF, TIFF, and a folder with a picture for each frame."""

import collections
import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from sblmri.data.file_errors import MAX_FRAMES, FileError, check_size, damaged, parsing
from sblmri.data.geometry import Geometry
from sblmri.data.series import ImageSeries, Series
from sblmri.io.pictures import tiff
from sblmri.io.pictures.gif import check_gif
from sblmri.io.pictures.luminance import check_picture_size, picture_values

_KINDS = {".png": "PNG", ".gif": "GIF", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP", ".tif": "TIFF", ".tiff": "TIFF"}
PICTURE_SUFFIXES = tuple(_KINDS)


def read_picture(path: Path) -> list[Series]:
    """One file, with a frame for each page or step of its animation."""
    kind = _KINDS[path.suffix.lower()]
    if kind == "TIFF":
        return tiff.read_tiff(path)
    if kind == "GIF":
        with parsing(path, kind):
            check_gif(path)
    with parsing(path, kind), _open(path) as picture:
        shape, milliseconds = (picture.height, picture.width), picture.info.get("duration")
        check_picture_size(path, shape)
        count, colour = getattr(picture, "n_frames", 1), picture.mode.startswith("RGB")
    check_size(path, "frames", count, MAX_FRAMES)

    def images() -> Iterator[np.ndarray]:
        with parsing(path, kind):
            picture = _open(path)
        with picture:
            for index in range(count):
                with parsing(path, kind):
                    picture.seek(index)
                    if (picture.height, picture.width) != shape:
                        raise damaged(path, kind, f"frame {index} has another size")
                    values = picture_values(picture)
                yield values

    geometry = Geometry.checked(None, None, milliseconds and milliseconds / 1000)
    understood = f"{kind} images" + ", taken as their luminance" * colour
    return [ImageSeries(shape=shape, count=count, understood=understood, geometry=geometry, images=images)]


def read_pictures(folder: Path, files: list[Path]) -> ImageSeries | None:
    """The files of the commonest kind of picture, in the order of the numbers in their names."""
    kinds = collections.Counter(_KINDS[path.suffix.lower()] for path in files if path.suffix.lower() in _KINDS)
    if not kinds:
        return None
    kind = kinds.most_common(1)[0][0]
    chosen = sorted((path for path in files if _KINDS.get(path.suffix.lower()) == kind), key=_natural_order)
    if len(parents := sorted({path.parent for path in chosen})) > 1:
        raise FileError(f"{folder.name}: has pictures in {len(parents)} folders; name one, such as {parents[-1].name}")
    frames = [read_picture(path)[0] for path in chosen]
    shape = collections.Counter(series.shape for series in frames).most_common(1)[0][0]
    for path, series in zip(chosen, frames, strict=True):
        if series.shape != shape or series.count != 1:
            found = f"{series.count} of {series.shape[0]}×{series.shape[1]}"
            raise FileError(f"{path.name}: expected one image of {shape[0]}×{shape[1]} like the others, got {found}")
    understood = f"{len(chosen)} {kind} files, in the order of the numbers in their names"
    understood += f"; {len(files) - len(chosen)} other files skipped" * (len(files) > len(chosen))
    return ImageSeries(shape=shape, count=len(frames), understood=understood, images=functools.partial(_each, frames))


def _open(path: Path) -> Image.Image:
    """By content, among the plain formats only: Pillow runs Ghostscript for some of the others."""
    return Image.open(path, formats=("PNG", "GIF", "JPEG", "BMP"))


def _each(files: list[Series]) -> Iterator[np.ndarray]:
    return (image for series in files if isinstance(series, ImageSeries) for image in series.images())


def _natural_order(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path.stem.lower()))]
