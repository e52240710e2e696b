"""A scan's images on their way to files."""

import functools
import itertools
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from sblmri.data.cycle import Cycle
from sblmri.data.geometry import Geometry
from sblmri.data.identity import Identity
from sblmri.data.stamp import Stamp

Stage = Literal["live", "refined", "one beat"]


@dataclass(frozen=True, eq=False)
class Solved:
    """The (y, x) images of one series, which may be read lazily, and what its `Series` says of them.

    `stamps` and `estimated_nmse` have an entry for each image, or none at all. A stamp without a place stands for the
    place before it, and `geometry` is that of the first image.
    """

    images: Sequence[np.ndarray] | np.ndarray
    geometry: Geometry = field(default_factory=Geometry)
    slice: int = 0
    contrast: int = 0
    set: int = 0
    plane_of: Literal["x", "z"] | None = None
    label: str = ""
    readout_is_x: bool = False
    """Marks a slice of a Cartesian volume."""
    stamps: Sequence[Stamp] = ()
    cycle: Cycle | None = None
    estimated_nmse: Sequence[float | None] = ()

    def __post_init__(self) -> None:
        if self.stamps:
            object.__setattr__(self, "geometry", self.geometry_at(0))

    @functools.cached_property
    def timeline(self) -> list[Stamp]:
        """A stamp for every image, with its place as far as that is known."""
        stamps, last = list[Stamp](), Stamp().following(self.geometry)
        # A volume loses its position when the user corrects its size, and then so do its frames.
        is_placeable = not self.plane_of or self.geometry.position_mm is not None
        for stamp in self.stamps or itertools.repeat(last, len(self.images)):
            last = (stamp if is_placeable else replace(stamp, position_mm=None)).following(last)
            stamps.append(last)
        return stamps

    def geometry_at(self, frame: int) -> Geometry:
        return self.timeline[frame].placed(self.geometry)

    def part(self, frames: range) -> "Solved":
        """Some of the frames, still read lazily."""
        cut = slice(frames.start, frames.stop)
        images = _Part(self.images, frames)
        return replace(self, images=images, stamps=self.timeline[cut], estimated_nmse=self.estimated_nmse[cut])

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        height, width = self.images[0].shape
        return height, width

    @functools.cached_property
    def peak(self) -> float:
        return max(float(magnitude(image).max()) for image in self.images)


class _Part(Sequence[np.ndarray]):
    def __init__(self, images: Sequence[np.ndarray] | np.ndarray, frames: range) -> None:
        self._images, self._frames = images, frames

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: Any) -> Any:
        return self._images[self._frames[index]]


@dataclass(frozen=True)
class Study:
    """How DICOM outputs are filed. Those with one `key` share a study and a frame of reference.

    `stage` says how the images were solved. They may be the `is_std` of those, or one `draw`. An `identity` puts them
    into the study of the scan's own images.
    """

    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    is_std: bool = False
    draw: int | None = None
    stage: Stage | None = None
    identity: Identity = field(default_factory=Identity)


@dataclass(frozen=True, eq=False)
class Stack:
    """What goes into one file: series of one size and length, in order. It iterates by frame, and then by series.

    `axes` are those that an array of it has before y and x. `scan` is the whole scan, as stacks of slices.
    """

    series: list[Solved]
    axes: tuple[Literal["frame", "slice"], ...]
    scan: list[list[Solved]]
    study: Study
    first_frame: int | None = None
    """Where it starts, if it is a part of longer series."""

    def __iter__(self) -> Iterator[np.ndarray]:
        return (series.images[index] for index in range(self.count) for series in self.series)

    @property
    def count(self) -> int:
        return len(self.series[0].images)

    @property
    def shape(self) -> tuple[int, int]:
        return self.series[0].shape

    @property
    def geometry(self) -> Geometry:
        return self.series[0].geometry

    @property
    def is_volume(self) -> bool:
        return self.series[0].plane_of is not None

    @property
    def array_shape(self) -> tuple[int, ...]:
        return *(self.count if axis == "frame" else len(self.series) for axis in self.axes), *self.shape

    @functools.cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(*{image.dtype for image in self})

    @property
    def white(self) -> float:
        """The largest magnitude in the whole scan, or 1 if all is zero."""
        return max(series.peak for slices in self.scan for series in slices) or 1.0

    def stated_geometry(self) -> dict[str, Any]:
        """The fields that every series knows. One that differs among them has a row for each."""
        known = [series.geometry.to_json() for series in self.series]
        columns: dict[str, Any] = {name: [one.get(name) for one in known] for name in known[0]}
        return {
            name: values[0] if values.count(values[0]) == len(values) else np.reshape(values, (len(values), -1))
            for name, values in columns.items()
            if None not in values
        }


def magnitude(image: np.ndarray) -> np.ndarray:
    """With zero for the NaN that stands for a failed frame."""
    return np.nan_to_num(abs(image), nan=0, posinf=0)
