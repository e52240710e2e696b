"""The images of an MRD file as series."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.geometry import Geometry
from sblmri.data.series import ImageSeries
from sblmri.data.stamp import Stamp
from sblmri.io.mrd.containers import Container
from sblmri.io.mrd.images import stated_geometry, stated_z
from sblmri.io.mrd.wire import Picture
from sblmri.raw.protocol import SIEMENS_TICK_SECONDS
from sblmri.raw.timing import has_ecg
from sblmri.raw.volume import plane_geometries

Opener = Callable[[], AbstractContextManager[Container]]
AXES = ("group", "series", "type", "slice", "contrast", "set", "z")
Place = tuple[str, int]
Listing = dict[tuple[Any, ...], list[tuple[Place, Any]]]


def list_images(container: Container) -> Listing:
    """Each series' places and heads, in order of time. Where the counters are not set, the file's order holds."""
    found = defaultdict(list)
    for place, head in container.image_heads():
        key = (place[0], head.image_series_index, head.image_type, head.slice, head.contrast, head.set)
        found[key].append(((head.repetition, head.phase, head.image_index), place, head))
    return {key: [each[1:] for each in sorted(found[key])] for key in sorted(found)}


def image_series(opener: Opener, container: Container, found: Listing) -> Iterator[ImageSeries]:
    """A volume gives a series for each z. Series that MRD's counters do not tell apart become further sets."""
    varying = [len(set(values)) > 1 for values in zip(*found, strict=True)]
    taken: set[tuple[int, int, int]] = set()
    for key, listed in found.items():
        places, heads = map(list, zip(*listed, strict=True))
        first = container.picture(places[0])
        if not first.data.size:
            raise InvalidInputError("matrix_size", "an image with pixels", f"shape {first.data.shape}")
        channels, depth, height, width = first.data.shape
        geometries, (number, contrast, set_number) = _geometries(first), key[3:]
        while any((number * depth + z, contrast, set_number) in taken for z in range(depth)):
            set_number += 1
        understood = f"{container.description}: {len(places)} images of {height}×{width} (y×x)"
        understood += f", {channels} channels combined by root sum of squares" * (channels > 1)
        stamps = _stamps(container, places, heads, first)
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
                stamps=stamps[z],
            )


def _geometries(picture: Picture) -> list[Geometry]:
    middle, depth = stated_geometry(picture), picture.data.shape[1]
    return plane_geometries(middle, "z", depth, stated_z(picture)) if depth > 1 else [middle]


def _stamps(container: Container, places: list[Place], heads: list[Any], first: Picture) -> list[tuple[Stamp, ...]]:
    """For each z, each image's times if their unit is known, and its place if the slice moves."""
    stamps = [Stamp()] * len(heads)
    if any("siemens" in text.lower() or "SBLMRI" in text for text in (container.header_text or "", first.attributes)):
        ticks = np.array([(head.acquisition_time_stamp, head.physiology_time_stamp[0]) for head in heads])
        times, triggers = ticks.T * SIEMENS_TICK_SECONDS
        stamps = [
            Stamp(float(time) if times.any() else None, float(trigger) if has_ecg(triggers) else None)
            for time, trigger in zip(times, triggers, strict=True)
        ]
    where = [bytes(head.position) + bytes(head.read_dir) + bytes(head.phase_dir) for head in heads]
    depth, showing = first.data.shape[1], dict(zip(where, places, strict=True))
    planes = {each: _geometries(container.picture(place)) for each, place in showing.items() if len(showing) > 1}
    if not planes or not all(len(each) == depth and each[0].is_placed for each in planes.values()):
        return [tuple(stamps) * (stamps[0] != Stamp())] * depth
    return [tuple(map(Stamp.following, stamps, (planes[each][z] for each in where))) for z in range(depth)]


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
