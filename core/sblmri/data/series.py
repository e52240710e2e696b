"""What a reader finds in a file, and what the user can tell it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.frames import Frame
from sblmri.data.settings import OperatorName

TrajectoryUnits = Literal["cycles-per-fov", "cycles-per-pixel", "radians-per-pixel", "cycles-per-metre", "edge-at-one"]
Domain = Literal["kspace", "image"]
Centring = Literal["centred", "uncentred", "kspace-only", "image-only"]
"""Which of k-space and the image have their origin at N // 2 and not at 0: both, neither, or the one named."""


@dataclass(frozen=True)
class Geometry:
    """Sizes and times, where the source gives them. `pixel_spacing_mm` is (y, x)."""

    pixel_spacing_mm: tuple[float, float] | None = None
    slice_thickness_mm: float | None = None
    frame_seconds: float | None = None

    @classmethod
    def checked(cls, pixel_spacing_mm: Any, slice_thickness_mm: Any, frame_seconds: Any) -> Self:
        """A geometry of whichever of a file's values are usable. The others count as unknown."""
        spacing, thickness, seconds = map(_positive, (pixel_spacing_mm, slice_thickness_mm, frame_seconds))
        pair = (spacing[0], spacing[-1]) if 1 <= len(spacing) <= 2 else None
        return cls(pair, thickness[0] if thickness else None, seconds[0] if seconds else None)

    def known(self) -> dict[str, np.ndarray]:
        return {name: np.array(value, float) for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file may leave open. Each is a flag of the same name.

    `trajectory` is a file, or the name of a radial ordering. `max_unpacked_bytes` bounds what one array may declare.
    """

    variable: str | None = None
    axes: str | None = None
    trajectory_units: TrajectoryUnits | None = None
    domain: Domain | None = None
    centring: Centring | None = None
    trajectory: str | None = None
    oversampling: float | None = None
    gradient_delay: float | None = None
    shape: tuple[int, int] | None = None
    spokes_per_frame: int | None = None
    maps: Path | None = None
    estimate_maps: bool = False
    fov_mm: tuple[float, float] | None = None
    frame_ms: float | None = None
    max_unpacked_bytes: int = 2**38

    def __post_init__(self) -> None:
        ranges = {"oversampling": (0.1, 64), "gradient_delay": (-1e4, 1e4), "spokes_per_frame": (1, 1e6)}
        for name, (low, high) in ranges.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise InvalidInputError(name, f"a number from {low:g} to {high:g}", str(value))
        if self.shape is not None and min(self.shape) < 1:
            raise InvalidInputError("shape", "a positive height and width", str(self.shape))
        if self.maps and self.estimate_maps:
            raise InvalidInputError("maps", "either --maps or --estimate-maps", "both")


@dataclass(frozen=True, kw_only=True)
class Series:
    """One sequence in a file. `label` tells it from the file's others ("slice 2"), and is empty for the only one.

    `shape` is the image's (y, x), and `understood` says in plain words how the file was read. `slice`, `contrast` and
    `set` are its place in the `Scan`. A plane of a 3-D volume (z, y, x) names in `plane_of` the axis that `slice`
    counts along, and its image has the other two: (z, y) for a plane of "x".
    """

    shape: tuple[int, int]
    count: int | None
    understood: str
    label: str = ""
    geometry: Geometry = field(default_factory=Geometry)
    slice: int = 0
    contrast: int = 0
    set: int = 0
    plane_of: Literal["x", "z"] | None = None


@dataclass(frozen=True, kw_only=True)
class MeasuredSeries(Series):
    """Measurements. `frames()` reads them one at a time; coil maps, if any, ride on the first.

    `crop` is the (y, x) that the file asks for, where that differs: the solved image is cut or padded about its middle.
    """

    operator: OperatorName
    frames: Callable[[], Iterator[Frame]]
    crop: tuple[int, int] | None = None


@dataclass(frozen=True, kw_only=True)
class ImageSeries(Series):
    """Images. `images()` reads them one at a time, each (y, x)."""

    images: Callable[[], Iterator[np.ndarray]]


def per_slice(slices: int) -> list[tuple[int, str]]:
    """The index and label of each slice's series."""
    return [(index, f"slice {index}" if slices > 1 else "") for index in range(slices)]


def _positive(values: Any) -> list[float]:
    try:
        numbers = [float(value) for value in np.ravel(values).tolist()]
    except (TypeError, ValueError):
        return []
    return numbers if all(1e-9 < number < 1e9 for number in numbers) else []
