"""A drawn line's profile, and a drawn region's mean, over a run of frames."""

import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage
from pydantic import BaseModel, Field

from sblmri_service.http.viewer.layers import intensity
from sblmri_service.store.session import SessionStore

Sampler = Callable[[np.ndarray], np.ndarray]


class Shape(BaseModel):
    """A line's ends, or the corners of the box round an ellipse, in fractions of the image's width and height."""

    x0: float = Field(ge=0, le=1)
    y0: float = Field(ge=0, le=1)
    x1: float = Field(ge=0, le=1)
    y1: float = Field(ge=0, le=1)

    def in_pixels(self, shape: tuple[int, int]) -> np.ndarray:
        """The two points as (y, x), with whole numbers at the pixels' centres."""
        return np.array([[self.y0, self.x0], [self.y1, self.x1]]) * shape - 0.5


def line_sampler(line: Shape, shape: tuple[int, int]) -> Sampler:
    """Bilinear samples from end to end, about a pixel apart."""
    start, end = line.in_pixels(shape)
    points = np.linspace(start, end, round(math.dist(start, end)) + 1).T
    return lambda image: scipy.ndimage.map_coordinates(intensity(image), points, order=1, mode="nearest")


def region_sampler(box: Shape, shape: tuple[int, int]) -> Sampler:
    """The mean of the pixels whose centres lie in the ellipse; of the nearest pixel, if none does."""
    corners = box.in_pixels(shape)
    centre, radii = corners.mean(axis=0), np.maximum(np.ptp(corners, axis=0) / 2, 1e-6)
    rows, columns = (
        ((np.arange(n) - middle) / radius) ** 2 for n, middle, radius in zip(shape, centre, radii, strict=True)
    )
    distance = rows[:, None] + columns
    inside = np.flatnonzero(distance <= max(1, distance.min()))
    return lambda image: intensity(image.ravel()[inside]).mean(dtype=np.float64, keepdims=True)


def trace(store: SessionStore, sample: Sampler, start: int, stop: int) -> np.ndarray:
    """(frame, sample) values, with NaN for a frame that failed or is not solved yet."""
    values = np.full((stop - start, len(sample(np.zeros(store.settings.shape)))), np.nan, np.float32)
    for result in store.read_results(start, stop - start):
        if result.status == "done" and result.index < stop:
            values[result.index - start] = sample(store.read_array(result.index, "image"))
    return values
