"""The phantom in motion. Its anatomy is painted once; a frame only looks up where each pixel's tissue was at rest."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import ndimage

from sblmri.simulation.phantom import anatomy
from sblmri.simulation.phantom.anatomy import CAVITY_MM, LEFT_VENTRICLE, WALL_MM
from sblmri.simulation.phantom.canvas import CANVAS_MM

FIELD_MM = 340.0
FRAME_SECONDS = 0.0375
BEAT_SECONDS = 0.93
BREATH_SECONDS = 5.3
BREATH_MM = 4.0
HEART_CENTRE = 24 - 34j
HEART_REACH_MM = 80


class Phantom:
    """A slice of `shape` (y, x), with square pixels, whose shorter side spans `field_mm` about `centre` (x + iy, mm).

    `blur` is the standard deviation of the point spread, in pixels. A breath lifts the chest by `breath_mm`.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        field_mm: float = FIELD_MM,
        centre: complex = 0,
        blur: float = 0.42,
        breath_mm: float = BREATH_MM,
    ) -> None:
        self.pixel_mm = field_mm / min(shape)
        side = 768 if self.pixel_mm < 2 else 384
        self._per_mm = side / CANVAS_MM
        spread = blur * self.pixel_mm * self._per_mm
        self._chest, self._heart, self._cover = (ndimage.gaussian_filter(layer, spread) for layer in _layers(side))
        y, x = ((np.arange(n) - (n - 1) / 2) * self.pixel_mm for n in shape)
        self._points = (centre + x + 1j * y[:, None]).astype(np.complex64)
        self._near_heart = abs(self._points - HEART_CENTRE) < HEART_REACH_MM + 3 * blur * self.pixel_mm
        # Lying on its back, the chest rises from the spine and widens a little.
        lift = np.clip((70 - self._points.imag) / 180, 0, 1)
        self._breath_shift = lift * (0.012 * self._points.real - 4j) * (breath_mm / BREATH_MM)

    def image(self, seconds: float) -> np.ndarray:
        """The float32 (y, x) image, from 0 to about 1, at a time. It starts in diastole, with the breath out."""
        points = self._points - math.sin(math.pi * seconds / BREATH_SECONDS) ** 4 * self._breath_shift
        squeeze = contraction(seconds)
        near = points[self._near_heart]
        at_rest = _before_contraction(near, squeeze)
        # The lungs and the fat around the heart follow it, less so with distance.
        from_centre = near - HEART_CENTRE
        grip = np.clip((HEART_REACH_MM - 4 - np.hypot(from_centre.real, 1.3 * from_centre.imag)) / 30, 0, 1)
        points[self._near_heart] += grip * (at_rest - near)
        image = self._sample(self._chest, points)
        behind = image[self._near_heart] * (1 - self._sample(self._cover, at_rest))
        image[self._near_heart] = behind + self._sample(self._heart, at_rest)
        return image

    def _sample(self, layer: np.ndarray, points: np.ndarray) -> np.ndarray:
        pixels = np.stack([points.imag, points.real]) * self._per_mm + (len(layer) - 1) / 2
        return ndimage.map_coordinates(layer, pixels, order=1)


def beating_heart(
    shape: tuple[int, int] = (256, 256), frames: int | None = None, breath_mm: float = BREATH_MM
) -> Iterator[np.ndarray]:
    """The whole chest, an image every `FRAME_SECONDS`. Without `frames` it never ends, and no two beats are alike."""
    return _series(Phantom(shape, breath_mm=breath_mm), FRAME_SECONDS, frames)


def paper_series(shape: tuple[int, int] = (32, 32), frames: int | None = None) -> Iterator[np.ndarray]:
    """A float64 close-up of the heart in slow motion, not yet sparsified, for the paper's protocol.

    At 32×32 the db4 coefficients that hold 99% of its energy are few enough for 0.3n measurements, and few of them
    change from one frame to the next.
    """
    close_up = Phantom(shape, field_mm=132, centre=HEART_CENTRE, blur=0.55)
    return (image.astype(np.float64) for image in _series(close_up, FRAME_SECONDS / 2, frames))


def contraction(seconds: float) -> float:
    """From 0 at the end of diastole to 1 at the end of systole: ejection, rapid filling, rest, the atrial kick."""
    # The heart runs a little faster on breathing in.
    phase = (seconds / BEAT_SECONDS - 0.04 * math.sin(2 * math.pi * seconds / BREATH_SECONDS)) % 1
    knots = [(0.0, 0.0), (0.36, 1.0), (0.66, 0.22), (0.82, 0.17), (1.0, 0.0)]
    (start, before), (end, after) = next(pair for pair in itertools.pairwise(knots) if phase <= pair[1][0])
    return before + (after - before) * math.sin(math.pi / 2 * (phase - start) / (end - start)) ** 2


def _before_contraction(points: np.ndarray, squeeze: float) -> np.ndarray:
    """Where the tissue now at `points` lay in diastole. The wall thickens as the cavity empties, and it twists."""
    offset = points - LEFT_VENTRICLE + 2 * squeeze
    radius = np.maximum(abs(offset), 1e-3)
    cavity, wall = CAVITY_MM * (1 - 0.36 * squeeze), WALL_MM * (1 + 0.65 * squeeze)
    # The papillary muscles keep their size, so it is the blood in the middle that gives way.
    now = [0, cavity - 13, cavity, cavity + wall, 200]
    rest = np.interp(radius, now, [0, CAVITY_MM - 13.5, CAVITY_MM, CAVITY_MM + WALL_MM, 200]).astype(np.float32)
    # The free wall of the right ventricle closes in on the septum.
    towards_right = np.maximum((offset / radius * (-0.96 - 0.28j)).real, 0)
    rest += 0.42 * squeeze * towards_right * np.clip(radius - cavity - wall, 0, 24)
    return LEFT_VENTRICLE + offset * (rest / radius) * complex(np.exp(0.08j * squeeze))


def _series(phantom: Phantom, frame_seconds: float, frames: int | None) -> Iterator[np.ndarray]:
    return (phantom.image(index * frame_seconds) for index in itertools.islice(itertools.count(), frames))


@lru_cache(maxsize=2)
def _layers(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    heart = anatomy.heart(side)
    return anatomy.chest(side).signal, heart.signal, heart.cover
