"""One frame of every slice, in one packet."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sblmri_service.http.shown import ShownImages, intensity, stamp_of
from sblmri_service.http.viewer.packet import pack
from sblmri_service.http.viewer.series import id_of, place_of
from sblmri_service.store.damage import DamagedError

MOST_PIXELS = 2**21
"""About a screenful. The slices of a larger montage are averaged over blocks."""


def pack_montage(stack: Sequence[ShownImages], index: int) -> bytes:
    """A slice that has fewer frames gives its last."""
    block = math.ceil(math.sqrt(sum(math.prod(images.shape) for images in stack) / MOST_PIXELS))
    tiles, pictures = [], {}
    for images in stack:
        result = images.result(min(index, len(images) - 1)) if len(images) else None
        facts = result and result.model_dump(mode="json")
        place = result and place_of(stamp_of(result).placed(images.session.geometry))
        tiles.append({"id": id_of(images), "refined": images.kind == "refined", "result": facts, "place": place})
        if result and result.status == "done":
            with suppress(DamagedError):
                pictures[id_of(images)] = _binned(intensity(images[result.index]), block)
    return pack(pictures, tiles=tiles)


def _binned(image: np.ndarray, block: int) -> np.ndarray:
    for axis, size in enumerate(image.shape if block > 1 else ()):
        starts = np.arange(0, size, block)
        image = np.add.reduceat(image, starts, axis) / np.expand_dims(np.diff(starts, append=size), 1 - axis)
    return image
