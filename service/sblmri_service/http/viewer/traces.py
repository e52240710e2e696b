"""A drawn line's profile, and a drawn region's mean with its error bars, over a run of frames."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from pydantic import BaseModel, Field

from sblmri_service.http.shown import intensity
from sblmri_service.http.viewer.phase_difference import NoPictureError
from sblmri_service.store.damage import DamagedError

Sampler = Callable[[np.ndarray], np.ndarray]

BAND_COLUMNS = ("std", "low_90", "high_90")
DEVIATIONS_FOR_90_PERCENT = 1.645


class DrawnShape(BaseModel):
    """A line's ends, or the corners of the box round an ellipse, in fractions of the image's width and height."""

    x0: float = Field(ge=0, le=1)
    y0: float = Field(ge=0, le=1)
    x1: float = Field(ge=0, le=1)
    y1: float = Field(ge=0, le=1)

    def in_pixels(self, shape: tuple[int, int]) -> np.ndarray:
        """The two points as (y, x), with whole numbers at the pixels' centres."""
        return np.array([[self.y0, self.x0], [self.y1, self.x1]]) * shape - 0.5


def line_sampler(line: DrawnShape, shape: tuple[int, int]) -> Sampler:
    """Bilinear samples from end to end, about a pixel apart."""
    start, end = line.in_pixels(shape)
    points = np.linspace(start, end, round(math.dist(start, end)) + 1).T
    return lambda image: scipy.ndimage.map_coordinates(intensity(image), points, order=1, mode="nearest")


def region_sampler(box: DrawnShape, shape: tuple[int, int]) -> Sampler:
    """The mean of the pixels whose centres lie in the ellipse; of the nearest pixel, if none does."""
    corners = box.in_pixels(shape)
    centre, radii = corners.mean(axis=0), np.maximum(np.ptp(corners, axis=0) / 2, 1e-6)
    rows, columns = (
        ((np.arange(n) - middle) / radius) ** 2 for n, middle, radius in zip(shape, centre, radii, strict=True)
    )
    distance = rows[:, None] + columns
    inside = np.flatnonzero(distance <= max(1, distance.min()))
    return lambda image: intensity(image.ravel()[inside]).mean(dtype=np.float64, keepdims=True)


@dataclass(frozen=True)
class Trace:
    """What `sample` finds in each frame's `picture`. With `draws`, a region's mean is followed by `BAND_COLUMNS`."""

    picture: Callable[[int], np.ndarray]
    sample: Sampler
    shape: tuple[int, int]
    draws: Callable[[int], list[np.ndarray]] | None = None

    def at(self, index: int) -> np.ndarray:
        """Raises if the frame has no such picture."""
        values = self.sample(self.picture(index))
        if self.draws is None:
            return values
        drawn = np.ravel([self.sample(draw) for draw in self.draws(index)])
        middle, spread = drawn.mean(), drawn.std(ddof=1) if len(drawn) > 1 else np.nan
        return np.r_[values, spread, middle + DEVIATIONS_FOR_90_PERCENT * spread * np.array([-1, 1])]

    def over(self, frames: range) -> np.ndarray:
        """(frame, value), with NaN for a frame that has no picture, or none yet."""
        width = len(self.sample(np.zeros(self.shape))) + len(BAND_COLUMNS) * (self.draws is not None)
        values = np.full((len(frames), width), np.nan, np.float32)
        for row, index in enumerate(frames):
            with suppress(IndexError, NoPictureError, DamagedError):
                values[row] = self.at(index)
        return values
