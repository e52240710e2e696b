"""Pictures to look at: 8-bit magnitudes under one brightness, with a stack's slices side by side."""

import itertools
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from sblmri.io.pictures.gif import DEFAULT_FRAME_SECONDS, gif_chunks
from sblmri.io.solved import Stack, magnitude

MAX_STRETCHED_SIDE = 4096
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"


def write_gif(path: Path, stack: Stack) -> None:
    with path.open("wb") as file:
        file.writelines(gif_chunks(_pictures(stack), stack.white, stack.geometry.frame_seconds))


def write_png(path: Path, stack: Stack) -> None:
    """One picture, or an animated PNG of several frames. Pillow would hold every frame, and merge equal ones."""
    milliseconds = min(max(1, round(1000 * (stack.geometry.frame_seconds or DEFAULT_FRAME_SECONDS))), 0xFFFF)
    numbers, white = itertools.count(), stack.white
    with path.open("wb") as file:

        def chunk(kind: bytes, data: bytes) -> None:
            file.write(struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data)))

        for index in range(stack.count):
            grey = np.rint(np.minimum(_montage(stack, index) / white, 1) * 255).astype(np.uint8)
            size = struct.pack(">II", *grey.shape[::-1])
            rows = zlib.compress(np.pad(grey, ((0, 0), (1, 0))).tobytes())  # Each row starts with its filter: none.
            if index == 0:
                file.write(_PNG_SIGNATURE)
                chunk(b"IHDR", size + bytes([8, 0, 0, 0, 0]))
            if stack.count > 1:
                if index == 0:
                    chunk(b"acTL", struct.pack(">II", stack.count, 0))
                chunk(b"fcTL", struct.pack(">I", next(numbers)) + size + struct.pack(">8xHH2x", milliseconds, 1000))
            chunk(*((b"fdAT", struct.pack(">I", next(numbers)) + rows) if index else (b"IDAT", rows)))
        chunk(b"IEND", b"")


def _pictures(stack: Stack) -> Iterator[np.ndarray]:
    if stack.axes == ("slice",):
        return (montage([image], stack.geometry.pixel_spacing_mm) for image in stack)
    return (_montage(stack, index) for index in range(stack.count))


def _montage(stack: Stack, index: int) -> np.ndarray:
    return montage((series.images[index] for series in stack.series), stack.geometry.pixel_spacing_mm)


def montage(images: Iterable[np.ndarray], pixel_spacing_mm: tuple[float, float] | None) -> np.ndarray:
    """The magnitudes side by side, in a square as far as they fill one."""
    tiles = [square_pixels(magnitude(image), pixel_spacing_mm) for image in images]
    columns = math.ceil(math.sqrt(len(tiles)))
    tiles += [0 * tiles[0]] * (-len(tiles) % columns)
    return np.block([tiles[start : start + columns] for start in range(0, len(tiles), columns)])


def square_pixels(image: np.ndarray, pixel_spacing_mm: tuple[float, float] | None) -> np.ndarray:
    """A real (y, x) image stretched along its coarser axis, since browsers take a picture's pixels for squares."""
    spacing = np.array(pixel_spacing_mm or (1, 1))
    stretched = np.minimum(np.rint(image.shape * spacing / spacing.min()), MAX_STRETCHED_SIDE)
    height, width = np.maximum(image.shape, stretched).astype(int).tolist()
    if (height, width) == image.shape:
        return image
    peak = float(abs(image).max()) or 1  # Pillow has single precision only.
    picture = Image.fromarray((image / peak).astype(np.float32)).resize((width, height), Image.Resampling.BILINEAR)
    return peak * np.asarray(picture, image.dtype if image.dtype.kind == "f" else float)
