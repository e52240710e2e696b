"""When and where one frame was acquired, and how far its slice has moved since another."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from sblmri.data.geometry import Geometry, Orientation, Vector


@dataclass(frozen=True)
class Stamp:
    """A frame's time and place, each None where the source does not give it.

    `time_seconds` is the middle of its acquisition, from any origin, and `trigger_seconds` is the time since the R
    wave. `position_mm` and `orientation` are as in `Geometry`.
    """

    time_seconds: float | None = None
    trigger_seconds: float | None = None
    position_mm: Vector | None = None
    orientation: Orientation | None = None

    @classmethod
    def of(cls, source: object) -> Self:
        """From any measurements, or from a mapping such as `Frame.fields()` or the result of `to_json`."""
        values: dict[str, Any] = {}
        for name in STAMP_FIELDS:
            value = source.get(name) if isinstance(source, Mapping) else getattr(source, name, None)
            if value is not None:
                values[name] = tuple(map(float, value)) if np.ndim(value) else float(value)
        return cls(**values)

    def to_json(self) -> dict[str, Any]:
        """The known fields, as numbers and lists of numbers. `parse_frame` takes them as they are."""
        return {name: np.array(value, float).tolist() for name, value in vars(self).items() if value is not None}

    def placed(self, geometry: Geometry) -> Geometry:
        """A series' geometry, at this frame's place as far as that is known."""
        return replace(
            geometry,
            position_mm=self.position_mm or geometry.position_mm,
            orientation=self.orientation or geometry.orientation,
        )

    def following(self, earlier: "Stamp | Geometry") -> Self:
        """This stamp, with the place of `earlier` where it has none: a slice stays until it is said to move."""
        return replace(
            self,
            position_mm=self.position_mm or earlier.position_mm,
            orientation=self.orientation or earlier.orientation,
        )


STAMP_FIELDS = tuple(field.name for field in fields(Stamp))


class MoveKind(IntEnum):
    NONE = 0
    """The same place, to the precision with which scanners state it."""
    SMALL = 1
    """The same anatomy, shifted or turned a little within the image."""
    PLANE = 2
    """Another plane, or so large a move within this one that the old image says little."""


@dataclass(frozen=True)
class Move:
    """How a slice has moved, in the axes of the earlier image. It is false if the slice stayed.

    `shift_mm` (y, x) is the move of the middle, so the anatomy moves the other way. `turn_degrees` turns the x axis
    towards y. `through_mm` is along the normal, and `tilt_degrees` lies between the two normals.
    """

    kind: MoveKind = MoveKind.NONE
    shift_mm: tuple[float, float] = (0, 0)
    turn_degrees: float = 0
    through_mm: float = 0
    tilt_degrees: float = 0

    def __bool__(self) -> bool:
        return self.kind != MoveKind.NONE


SMALL_SHIFT_MM, SMALL_TURN_DEGREES = 20, 10

_BOUNDS = {
    # Shift, turn, through, tilt. Cosines of three decimals are good to 0.1°.
    MoveKind.NONE: (0.1, 0.2, 0.1, 0.2),
    # A slice of the usual 8 mm keeps most of its tissue, as far as 7 cm from the axis of a tilt.
    MoveKind.SMALL: (SMALL_SHIFT_MM, SMALL_TURN_DEGREES, 2, 3),
}


def move_between(before: Stamp | Geometry, after: Stamp | Geometry) -> Move:
    """The move from one place to another. What either leaves unknown counts as unchanged."""
    if (before.position_mm, before.orientation) == (after.position_mm, after.orientation):
        return Move()
    step = np.zeros(3)
    if before.position_mm is not None and after.position_mm is not None:
        step = np.subtract(after.position_mm, before.position_mm)
    old = Geometry(orientation=before.orientation or after.orientation).axes
    new = Geometry(orientation=after.orientation or before.orientation).axes
    if old is None or new is None:
        across, down, through, turn, tilt = 0.0, 0.0, float(np.linalg.norm(step)), 0.0, 0.0
    else:
        across, down, through = (old @ step).tolist()
        turn = float(np.degrees(np.arctan2(new[0] @ old[1], new[0] @ old[0])))
        tilt = float(np.degrees(np.arctan2(np.linalg.norm(np.cross(old[2], new[2])), old[2] @ new[2])))
    sizes = np.abs([np.hypot(down, across), turn, through, tilt])
    kind = next((kind for kind, bounds in _BOUNDS.items() if (sizes <= bounds).all()), MoveKind.PLANE)
    return Move(kind, (down, across), turn, through, tilt)
