"""The images of an MRD file as series."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.series import ImageSeries
from sblmri.io.mrd.containers import Container
from sblmri.io.mrd.images import stated_geometry, stated_z
from sblmri.raw.volume import plane_geometries

Opener = Callable[[], AbstractContextManager[Container]]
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
    """A volume gives a series for each z. Series that MRD's counters do not tell apart become further sets."""
    varying = [len(set(values)) > 1 for values in zip(*found, strict=True)]
    taken: set[tuple[int, int, int]] = set()
    for key, places in found.items():
        first = container.picture(places[0])
        if not first.data.size:
            raise InvalidInputError("matrix_size", "an image with pixels", f"shape {first.data.shape}")
        channels, depth, height, width = first.data.shape
        middle, (number, contrast, set_number) = stated_geometry(first), key[3:]
        geometries = plane_geometries(middle, "z", depth, stated_z(first)) if depth > 1 else [middle]
        while any((number * depth + z, contrast, set_number) in taken for z in range(depth)):
            set_number += 1
        understood = f"{container.description}: {len(places)} images of {height}×{width} (y×x)"
        understood += f", {channels} channels combined by root sum of squares" * (channels > 1)
        for z, geometry in enumerate(geometries):
            taken.add((number * depth + z, contrast, set_number))
            shown = zip(AXES, (*key, z), (*varying, depth > 1), strict=True)
            yield ImageSeries(
                shape=(height, width),
                count=len(places),
                understood=understood,
                label=", ".join(f"{axis} {value}" for axis, value, varies in shown if varies),
                geometry=geometry,
                slice=number * depth + z,
                contrast=contrast,
                set=set_number,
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
