"""Pictures as arrays of brightness."""

from pathlib import Path

import numpy as np
from PIL import Image

from sblmri.data.file_errors import FileError, check_size

MAX_PICTURE_PIXELS = 4096**2
_RED, _BLUE = np.float32(0.299), np.float32(0.114)


def luminance(colours: np.ndarray) -> np.ndarray:
    """(y, x, channel) to (y, x) by ITU-R BT.601, written so that a grey keeps its exact value. Alpha is dropped."""
    if colours.shape[-1] < 3:
        return colours[..., 0]
    red, green, blue = np.moveaxis(colours[..., :3].astype(np.float32), -1, 0)
    return green + _RED * (red - green) + _BLUE * (blue - green)


def picture_values(picture: Image.Image) -> np.ndarray:
    if picture.mode in ("L", "I", "F") or picture.mode.startswith("I;16"):
        return np.asarray(picture).astype(np.float32)
    return luminance(np.asarray(picture.convert("RGBA")))


def check_picture_size(path: Path, shape: tuple[int, int]) -> None:
    if min(shape) < 1:
        raise FileError(f"{path.name}: declares an image of {shape[0]}×{shape[1]} pixels")
    check_size(path, "pixels in an image", shape[0] * shape[1], MAX_PICTURE_PIXELS)
