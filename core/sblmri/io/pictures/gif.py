"""Animated GIF, written a frame at a time, and checked before it is read."""

import io
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image

from sblmri.data.file_errors import damaged

DEFAULT_FRAME_SECONDS = 0.05


def gif_chunks(images: Iterable[np.ndarray], white: float, frame_seconds: float | None) -> Iterator[bytes]:
    """Magnitudes from 0 to `white`, as a loop. Pillow's own `save` holds every frame, and merges equal ones."""
    # GIF counts hundredths of a second, and browsers slow down anything under two.
    milliseconds = 10 * min(max(2, round(100 * (frame_seconds or DEFAULT_FRAME_SECONDS))), 0xFFFF)
    for index, image in enumerate(images):
        picture = Image.fromarray(np.rint(np.minimum(abs(image) / white, 1) * 255).astype(np.uint8))
        if index == 0:
            yield b"".join(GifImagePlugin.getheader(picture.copy(), info={"loop": 0, "duration": milliseconds})[0])
        yield b"".join(GifImagePlugin.getdata(picture, duration=milliseconds))
    yield b";"


def check_gif(path: Path) -> None:
    """Walk the blocks: Pillow takes a cut animation for a shorter one, and grows the canvas to fit any frame."""
    with path.open("rb") as file:

        def skip_palette(flags: int) -> None:
            file.seek(6 << (flags & 7) if flags & 0x80 else 0, io.SEEK_CUR)

        width, height, flags = struct.unpack("<6xHHB2x", file.read(13))
        skip_palette(flags)
        while (mark := file.read(1)) != b";":
            if mark == b",":
                left, top, across, down, flags = struct.unpack("<4HB", file.read(9))
                if left + across > width or top + down > height:
                    raise damaged(path, "GIF", "a frame lies outside the image")
                skip_palette(flags)
            elif mark == b"\0":
                continue
            elif mark != b"!":
                raise damaged(path, "GIF")
            file.read(1)
            while length := file.read(1)[0]:
                file.seek(length, io.SEEK_CUR)
