"""Painting textured tissue in millimetres. A point is x + iy, with x to the right and y down from the middle."""

from collections.abc import Iterable, Sequence

import numpy as np
from PIL import Image, ImageDraw
from scipy import interpolate, ndimage

CANVAS_MM = 384.0


def oval(centre: complex, width: float, height: float, degrees: float = 0) -> np.ndarray:
    turn = np.linspace(0, 2 * np.pi, 72)
    return centre + (width * np.cos(turn) + 1j * height * np.sin(turn)) / 2 * np.exp(1j * np.radians(degrees))


def outline(points: Sequence[complex] | np.ndarray) -> np.ndarray:
    """The smooth closed curve through the points."""
    closed = np.append(points, points[0])
    along = np.append(0, np.cumsum(abs(np.diff(closed)) ** 0.5))
    spline = interpolate.CubicSpline(along, closed.view(float).reshape(-1, 2), bc_type="periodic")
    return spline(np.linspace(0, along[-1], 240)) @ [1, 1j]


def mirrored(half: Sequence[complex]) -> np.ndarray:
    """A symmetric outline, from its right half, which starts and ends on the midline."""
    return outline(np.append(half, -np.conj(half[-2:0:-1])))


class Canvas:
    """A square picture, and the share of each of its pixels that has been painted."""

    def __init__(self, side: int, seed: int) -> None:
        self.side = side
        self.per_mm = side / CANVAS_MM
        self.signal = np.zeros((side, side), np.float32)
        self.cover = np.zeros((side, side), np.float32)
        self.rng = np.random.default_rng(seed)
        axis = np.linspace(-CANVAS_MM / 2, CANVAS_MM / 2, side, dtype=np.float32)
        self.points = axis + 1j * axis[:, None]

    def noise(self, grain_mm: float, stretch: float = 1) -> np.ndarray:
        """A smooth random field of about unit variance, which is the same at every size of canvas."""
        cells = round(CANVAS_MM / grain_mm)
        coarse = Image.fromarray(self.rng.standard_normal((cells, round(cells / stretch)), np.float32))
        return np.asarray(coarse.resize((self.side, self.side), Image.Resampling.BICUBIC))

    def inside(self, *curves: np.ndarray) -> np.ndarray:
        picture = Image.new("1", (self.side, self.side))
        for curve in curves:
            ImageDraw.Draw(picture).polygon(self._pixels(curve), fill=1)
        return np.asarray(picture)

    def along(self, strokes: Iterable[tuple[np.ndarray, float]]) -> np.ndarray:
        """The pixels under some curves, each with its width."""
        picture = Image.new("1", (self.side, self.side))
        for curve, width in strokes:
            ImageDraw.Draw(picture).line(self._pixels(curve), 1, max(1, round(width * self.per_mm)), "curve")
        return np.asarray(picture)

    def depth(self, region: np.ndarray) -> np.ndarray:
        """Millimetres inside the region; negative outside it."""
        return (ndimage.distance_transform_edt(region) - ndimage.distance_transform_edt(~region)) / self.per_mm

    def paint(self, region: np.ndarray, signal: float | np.ndarray) -> None:
        np.copyto(self.signal, signal, "same_kind", region)
        self.cover[region] = 1

    def _pixels(self, curve: np.ndarray) -> list[tuple[float, float]]:
        pixels = np.asarray(curve) * self.per_mm + (self.side - 1) / 2 * (1 + 1j)
        return list(zip(pixels.real, pixels.imag, strict=True))
