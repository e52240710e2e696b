"""Complex images from two series of real ones: magnitude with phase, or real with imaginary."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sblmri.data.file_errors import FileError
from sblmri.data.series import ImageSeries, Series
from sblmri.io.arrays.stored import to_complex

HALF_TURNS = (180.0, 1000 * np.pi, 4096.0)
"""What π is in signed phase images: degrees, the milliradians of GE and Philips, or Siemens' whole numbers."""

TWELVE_BITS = 4096


def joined(
    first: Sequence[Series], second: Sequence[Series], is_polar: bool, intercept: float, note: str
) -> Iterator[ImageSeries]:
    """`intercept` is that of the second part's stored values, which for phase is usually what stands for −π."""
    pairs = [
        (a, b) for a, b in zip(first, second, strict=True) if isinstance(a, ImageSeries) and isinstance(b, ImageSeries)
    ]
    if len(pairs) < len(first):
        raise FileError(f"images that are {note} cannot have an axis of coils")
    zero, half_turn = _phase_scale([b for _, b in pairs], intercept, note) if is_polar else (0, 0)

    def images(one: ImageSeries, other: ImageSeries) -> Iterator[np.ndarray]:
        for a, b in zip(one.images(), other.images(), strict=True):
            with np.errstate(all="ignore"):
                image = a * np.exp(1j * np.pi * (b.astype(float) - zero) / half_turn) if is_polar else to_complex(a, b)
            yield image

    for one, other in pairs:
        understood = f"{one.understood.removesuffix('; real images')}; {note}"
        yield replace(one, understood=understood, images=functools.partial(images, one, other))


def lone_phase(name: str) -> FileError:
    return FileError(f"{name}: holds phase images, without the magnitude images that go with them")


def _phase_scale(series: list[ImageSeries], intercept: float, note: str) -> tuple[float, float]:
    """The value that stands for 0, and the step from there to π."""
    extremes = np.array([(image.min(), image.max()) for one in series for image in one.images()], float)
    low, high = extremes.min(), extremes.max()
    peak = max(-low, high)
    if -1.01 * np.pi <= low and high <= 2.01 * np.pi and intercept > -10:
        return 0, np.pi
    if peak <= -1.01 * intercept:
        return 0, -intercept
    if low >= 0 and high < TWELVE_BITS:
        return TWELVE_BITS / 2, TWELVE_BITS / 2
    for half_turn in HALF_TURNS:
        if 0.95 * half_turn <= peak <= 1.002 * half_turn:
            return 0, half_turn
    raise FileError(f"images that are {note}: the phase runs from {low:g} to {high:g}, which is no known scale")
