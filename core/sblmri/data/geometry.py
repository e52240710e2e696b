"""Where an image lies in the patient, and when it was taken."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

Vector = tuple[float, float, float]
Orientation = tuple[float, float, float, float, float, float]

_COSINE_TOLERANCE = 2e-3
"""How far from orthonormal direction cosines may be. Some scanners store only three decimals."""

_LETTERS = ("RL", "AP", "FH")


@dataclass(frozen=True)
class Geometry:
    """Sizes, place and times, each None where the source does not give it.

    Space is DICOM's patient system, as in MRD: millimetres towards the patient's left, posterior and head (LPS).
    `pixel_spacing_mm` is (y, x). `position_mm` is the middle of the field of view, pixel (height // 2, width // 2),
    so cropping and Fourier interpolation leave it alone. `orientation` is DICOM's Image Orientation (Patient): the
    direction in which the column index x grows, then that in which the row index y grows.
    """

    pixel_spacing_mm: tuple[float, float] | None = None
    slice_thickness_mm: float | None = None
    frame_seconds: float | None = None
    position_mm: Vector | None = None
    orientation: Orientation | None = None
    echo_time_ms: float | None = None
    repetition_time_ms: float | None = None

    @classmethod
    def checked(
        cls,
        pixel_spacing_mm: Any = None,
        slice_thickness_mm: Any = None,
        frame_seconds: Any = None,
        position_mm: Any = None,
        orientation: Any = None,
        echo_time_ms: Any = None,
        repetition_time_ms: Any = None,
    ) -> Self:
        """A geometry of whichever of a file's values are usable. The others count as unknown.

        So does a position without an orientation, which is what a header of zeros holds.
        """
        spacing, position, cosines = _positive(pixel_spacing_mm), _numbers(position_mm), _numbers(orientation)
        oriented = is_orientation(cosines)
        return cls(
            (spacing[0], spacing[-1]) if 1 <= len(spacing) <= 2 else None,
            _first(slice_thickness_mm),
            _first(frame_seconds),
            position if oriented and len(position) == 3 else None,
            cosines if oriented else None,  # type: ignore[arg-type]
            _first(echo_time_ms),
            _first(repetition_time_ms),
        )

    @classmethod
    def from_json(cls, known: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`. A field may also be null."""
        given = {field.name: known.get(field.name) for field in fields(cls)}
        values: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in given.items()}
        return cls(**values)

    def to_json(self) -> dict[str, Any]:
        """The known fields, as numbers and lists of numbers."""
        return {name: np.array(value, float).tolist() for name, value in vars(self).items() if value is not None}

    @property
    def axes(self) -> np.ndarray | None:
        """Rows of unit vectors: along x, along y, and the slice's normal, which is their cross product."""
        if self.orientation is None:
            return None
        along_x, along_y = np.reshape(self.orientation, (2, 3))
        along_x = along_x / np.linalg.norm(along_x)
        along_y = along_y - (along_y @ along_x) * along_x
        along_y /= np.linalg.norm(along_y)
        return np.array([along_x, along_y, np.cross(along_x, along_y)])

    @property
    def is_placed(self) -> bool:
        """Whether every pixel's place in the patient is known."""
        return None not in (self.pixel_spacing_mm, self.position_mm, self.orientation)

    def corner_mm(self, shape: tuple[int, int]) -> np.ndarray | None:
        """The centre of pixel (0, 0), which is DICOM's Image Position (Patient)."""
        offset = self._corner_to_middle(shape)
        return None if offset is None or self.position_mm is None else self.position_mm - offset

    def with_corner(self, corner_mm: Any, shape: tuple[int, int]) -> Self:
        """The inverse of `corner_mm`. Without spacing and orientation, the position stays unknown."""
        corner, offset = _numbers(corner_mm), self._corner_to_middle(shape)
        if offset is None or len(corner) != 3:
            return self
        return replace(self, position_mm=tuple((corner + offset).tolist()))

    def edge_letters(self) -> dict[str, str]:
        """What lies beyond the `left`, `right`, `top` and `bottom` edges, such as "A" or "LH". Empty if unknown."""
        if (axes := self.axes) is None:
            return {}
        sides = {"left": -axes[0], "right": axes[0], "top": -axes[1], "bottom": axes[1]}
        return {
            side: "".join(_LETTERS[i][int(towards[i] > 0)] for i in np.argsort(-abs(towards)) if abs(towards[i]) > 0.25)
            for side, towards in sides.items()
        }

    def _corner_to_middle(self, shape: tuple[int, int]) -> np.ndarray | None:
        if (axes := self.axes) is None or self.pixel_spacing_mm is None:
            return None
        down, across = np.multiply(self.pixel_spacing_mm, np.floor_divide(shape, 2))
        return across * axes[0] + down * axes[1]


def is_orientation(values: Any) -> bool:
    """Whether these are six numbers that make two orthogonal unit vectors."""
    if len(numbers := _numbers(values)) != 6:
        return False
    pair = np.reshape(numbers, (2, 3))
    return bool(np.allclose(pair @ pair.T, np.eye(2), rtol=0, atol=_COSINE_TOLERANCE))


def _numbers(values: Any) -> tuple[float, ...]:
    try:
        numbers = tuple(float(value) for value in np.ravel(values).tolist())
    except (TypeError, ValueError):
        return ()
    return numbers if all(abs(number) < 1e9 for number in numbers) else ()


def _positive(values: Any) -> tuple[float, ...]:
    numbers = _numbers(values)
    return numbers if all(number > 1e-9 for number in numbers) else ()


def _first(values: Any) -> float | None:
    return next(iter(_positive(values)), None)
