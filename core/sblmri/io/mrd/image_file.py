"""The images of an MRD file as series."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.series import Geometry, ImageSeries
from sblmri.io.mrd.containers import Container
from sblmri.io.mrd.images import FRAME_TIME
from sblmri.io.mrd.raw_file import Opener
from sblmri.io.mrd.wire import Picture

AXES = ("group", "series", "type", "slice", "contrast", "set", "z")
Place = tuple[str, int]


def list_images(container: Container) -> dict[tuple[Any, ...], list[Place]]:
    """The places of each series' images, in order of time. Where the counters are not set, the file's order holds."""
    found = defaultdict(list)
    for place, head in container.image_heads():
        key = (place[0], head.image_series_index, head.image_type, head.slice, head.contrast, head.set)
        found[key].append(((head.repetition, head.phase, head.image_index), place))
    return {key: [place for _, place in sorted(found[key])] for key in sorted(found)}


def image_series(
    opener: Opener, container: Container, found: dict[tuple[Any, ...], list[Place]]
) -> Iterator[ImageSeries]:
    """A volume gives a series for each z."""
    varying = [len(set(values)) > 1 for values in zip(*found, strict=True)]
    for key, places in found.items():
        first = container.picture(places[0])
        if not first.data.size:
            raise InvalidInputError("matrix_size", "an image with pixels", f"shape {first.data.shape}")
        channels, depth, height, width = first.data.shape
        geometry = _geometry(first)
        understood = f"{container.description}: {len(places)} images of {height}×{width} (y×x)"
        understood += f", {channels} channels combined by root sum of squares" * (channels > 1)
        for z in range(depth):
            shown = zip(AXES, (*key, z), (*varying, depth > 1), strict=True)
            yield ImageSeries(
                shape=(height, width),
                count=len(places),
                understood=understood,
                label=", ".join(f"{axis} {value}" for axis, value, varies in shown if varies),
                geometry=geometry,
                images=_Images(opener, places, first.data.shape, z),
            )


class _Images:
    def __init__(self, opener: Opener, places: list[Place], shape: tuple[int, ...], z: int) -> None:
        self._opener, self._places, self._shape, self._z = opener, places, shape, z

    def __call__(self) -> Iterator[np.ndarray]:
        with self._opener() as container:
            for place in self._places:
                data = container.picture(place).data
                if data.shape != self._shape:
                    raise InvalidInputError("matrix_size", f"{self._shape} throughout a series", str(data.shape))
                yield data[0, self._z].copy() if len(data) == 1 else np.linalg.norm(data[:, self._z], axis=0)


def _geometry(picture: Picture) -> Geometry:
    z, y, x = (
        _positive(mm / n) for mm, n in zip(picture.head.field_of_view[::-1], picture.data.shape[1:], strict=True)
    )
    return Geometry((y, x) if y and x else None, z, _frame_seconds(picture.attributes))


def _frame_seconds(attributes: str) -> float | None:
    if FRAME_TIME not in attributes or "<!DOCTYPE" in attributes:
        return None
    try:
        value = ElementTree.fromstring(attributes).findtext(f"meta[name='{FRAME_TIME}']/value", "")
        return _positive(float(value) / 1000)
    except (ElementTree.ParseError, ValueError):
        return None


def _positive(value: float) -> float | None:
    return value if 0 < value < math.inf else None
