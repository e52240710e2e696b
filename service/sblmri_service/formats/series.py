"""What a reader finds in a file, and what the user can tell it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from sblmri import Frame
from sblmri.settings import OperatorName

TrajectoryUnits = Literal["cycles-per-fov", "cycles-per-pixel", "radians-per-pixel", "cycles-per-metre"]


@dataclass(frozen=True)
class Geometry:
    """Sizes and times, where the source gives them. `pixel_spacing_mm` is (y, x)."""

    pixel_spacing_mm: tuple[float, float] | None = None
    slice_thickness_mm: float | None = None
    frame_seconds: float | None = None


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file may leave open. Each is a flag of the same name."""

    variable: str | None = None
    axes: str | None = None
    trajectory_units: TrajectoryUnits | None = None


@dataclass(frozen=True, kw_only=True)
class Series:
    """One sequence in a file. `label` tells it from the file's others ("slice 2"), and is empty for the only one.

    `shape` is the image's (y, x), and `understood` says in plain words how the file was read.
    """

    shape: tuple[int, int]
    count: int | None
    understood: str
    label: str = ""
    geometry: Geometry = field(default_factory=Geometry)


@dataclass(frozen=True, kw_only=True)
class MeasuredSeries(Series):
    """Measurements. `frames()` reads them one at a time; coil maps, if any, ride on the first."""

    operator: OperatorName
    frames: Callable[[], Iterator[Frame]]


@dataclass(frozen=True, kw_only=True)
class ImageSeries(Series):
    """Images. `images()` reads them one at a time, each (y, x)."""

    images: Callable[[], Iterator[np.ndarray]]
