"""Animated GIF, written a frame at a time."""

from collections.abc import Iterable, Iterator

import numpy as np
from PIL import GifImagePlugin, Image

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
