"""What a reader finds in a file, and what the user can tell it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from sblmri import Frame
from sblmri.settings import OperatorName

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
    maps: Path | None = None
    max_unpacked_bytes: int = 2**38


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
    """Measurements. `frames()` reads them one at a time; coil maps, if any, ride on the first.

    `crop` is the (y, x) of the image's middle that the file asks to keep, where the rest is oversampling.
    """

    operator: OperatorName
    frames: Callable[[], Iterator[Frame]]
    crop: tuple[int, int] | None = None


@dataclass(frozen=True, kw_only=True)
class ImageSeries(Series):
    """Images. `images()` reads them one at a time, each (y, x)."""

    images: Callable[[], Iterator[np.ndarray]]
