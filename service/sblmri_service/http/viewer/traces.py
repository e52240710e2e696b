"""A drawn line's profile, and a drawn region's mean, over a run of frames."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.ndimage
from pydantic import BaseModel, Field

from sblmri_service.http.viewer.phase_difference import NoPictureError
from sblmri_service.http.viewer.shown import intensity

Sampler = Callable[[np.ndarray], np.ndarray]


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


def trace(picture: Callable[[int], np.ndarray], sample: Sampler, shape: tuple[int, int], frames: range) -> np.ndarray:
    """(frame, sample) values, with NaN for a frame that has no picture, or none yet."""
    values = np.full((len(frames), len(sample(np.zeros(shape)))), np.nan, np.float32)
    for row, index in enumerate(frames):
        with suppress(IndexError, NoPictureError):
            values[row] = sample(picture(index))
    return values
