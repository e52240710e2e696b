"""What a reader finds in a file, and what the user can tell it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from sblmri.data.cycle import Cycle
from sblmri.data.errors import InvalidInputError
from sblmri.data.frames import Frame
from sblmri.data.geometry import Geometry
from sblmri.data.identity import Identity
from sblmri.data.settings import OperatorName, Settings
from sblmri.data.stamp import Stamp

TrajectoryUnits = Literal["cycles-per-fov", "cycles-per-pixel", "radians-per-pixel", "cycles-per-metre", "edge-at-one"]
Domain = Literal["kspace", "image"]
Centring = str
"""One of `CENTRINGS`, or one for each axis with commas between: y,x or z,y,x."""

CENTRINGS = ("centred", "uncentred", "kspace-only", "image-only")
"""Which of k-space and the image have their origin at N // 2 and not at 0: both, neither, or the one named."""

_FOR_ANY_FILE = ("fov_mm", "thickness_mm", "frame_ms", "phases", "max_unpacked_bytes")


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file may leave open. Each is a flag of the same name.

    `trajectory` is a file, or the name of a radial ordering. `shape` and `fov_mm` are (y, x). `max_unpacked_bytes`
    bounds what one array may declare. `phases` is how many images a retrospectively gated scan is binned into.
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
    thickness_mm: float | None = None
    frame_ms: float | None = None
    max_unpacked_bytes: int = 2**38
    phases: int | None = None

    def __post_init__(self) -> None:
        ranges = {"oversampling": (0.1, 64), "gradient_delay": (-1e4, 1e4), "spokes_per_frame": (1, 1e6)}
        ranges |= {"thickness_mm": (1e-3, 1e4), "frame_ms": (1e-3, 1e8), "phases": (2, 256)}
        for name, (low, high) in ranges.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
                raise InvalidInputError(flag_of(name), f"a number from {low:g} to {high:g}", str(value))
        for name, kind in (("variable", str), ("axes", str), ("spokes_per_frame", Integral), ("phases", Integral)):
            if not isinstance(value := getattr(self, name), kind | None):
                raise InvalidInputError(flag_of(name), "text" if kind is str else "a whole number", repr(value))
        for name, choices in (("domain", get_args(Domain)), ("trajectory_units", get_args(TrajectoryUnits))):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InvalidInputError(flag_of(name), "one of " + ", ".join(choices), repr(value))
        if self.centring is not None and not set(str(self.centring).split(",")) <= set(CENTRINGS):
            expected = f"one of {', '.join(CENTRINGS)}; or one for each axis, as in centred,kspace-only"
            raise InvalidInputError("--centring", expected, repr(self.centring))
        if self.shape is not None and min(self.shape) < 1:
            raise InvalidInputError("--shape", "a positive height and width", str(self.shape))
        if self.fov_mm is not None and not all(1e-3 <= side <= 1e5 for side in self.fov_mm):
            raise InvalidInputError("--fov-mm", "a height and width from 0.001 to 100000", str(self.fov_mm))
        if self.maps and self.estimate_maps:
            raise InvalidInputError("--maps", "this or --estimate-maps", "both")

    def allow_only(self, kind: str, *names: str) -> None:
        """Refuse every other option that is set: one that would do nothing is a misunderstanding, better said."""
        self.refuse(kind, *(option.name for option in fields(self) if option.name not in (*names, *_FOR_ANY_FILE)))

    def refuse(self, kind: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not getattr(ReadOptions, name):
                raise InvalidInputError(flag_of(name), "an input that leaves this open", kind)


def flag_of(option: str) -> str:
    return "--" + option.replace("_", "-")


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
    doubts: tuple[str, ...] = ()
    """What in the reading may be wrong, for the user to check."""
    cycle: Cycle | None = None
    """Set if the frames are the phases of one heartbeat."""
    identity: Identity = field(default_factory=Identity)
    """The patient and study that the file names. Only DICOM output takes it, and only when asked to."""

    def description(self, **changes: Any) -> dict[str, Any]:
        """The fields that a series keeps when it becomes one of another kind."""
        return {each.name: getattr(self, each.name) for each in fields(Series)} | changes


@dataclass(frozen=True, kw_only=True)
class MeasuredSeries(Series):
    """Measurements. `frames()` reads them one at a time; coil maps, if any, ride on the first.

    Where the file asks for another (y, x) than `shape`, the solved image is first `interpolated` to that many pixels,
    and then cut or padded to `crop` about its middle. `geometry` describes the solved pixels. `gain` is the factor by
    which the file's samples were scaled.
    """

    operator: OperatorName
    frames: Callable[[], Iterator[Frame]]
    crop: tuple[int, int] | None = None
    interpolated: tuple[int, int] | None = None
    gain: float = 1

    def settings(self, options: Mapping[str, Any]) -> Settings:
        """`options` are the solver's, with `noise_std` in the file's units."""
        return Settings(self.shape, self.operator, **options).scaled(self.gain)

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.crop or self.interpolated or self.shape


@dataclass(frozen=True, kw_only=True)
class ImageSeries(Series):
    """Images. `images()` reads them one at a time, each (y, x). `stamps` has each one's time and place, or none."""

    images: Callable[[], Iterator[np.ndarray]]
    stamps: tuple[Stamp, ...] = field(default=(), repr=False)
