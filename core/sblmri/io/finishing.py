"""From the image that was solved to the one that the file asks for: interpolated, and then cut about its middle."""

from dataclasses import replace

import numpy as np

from sblmri.data.geometry import Geometry
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.raw.grid import fit_middle

Shape = tuple[int, int]


def finished(image: np.ndarray, interpolated: Shape | None, crop: Shape | None) -> np.ndarray:
    """Interpolation fills k-space with zeros, and keeps the intensities."""
    if interpolated and interpolated != image.shape:
        gain = float(np.sqrt(np.prod(interpolated) / image.size))
        resized = gain * to_image(fit_middle(to_kspace(image), interpolated))
        image = resized if np.iscomplexobj(image) else resized.real
    return fit_middle(image, crop) if crop else image


def finished_std(std: np.ndarray, interpolated: Shape | None, crop: Shape | None) -> np.ndarray:
    """Interpolation is linear here, since ringing could make a standard deviation negative."""
    for axis, new in enumerate(interpolated or ()):
        old = std.shape[axis]
        below, share = np.divmod((np.arange(new) - new // 2) * old / new + old // 2, 1)
        share = np.expand_dims(share, 1 - axis).astype(std.dtype)
        lower, upper = (std.take(below.astype(int) + step, axis, mode="wrap") for step in (0, 1))
        std = lower + share * (upper - lower)
    return fit_middle(std, crop) if crop else std


def finished_geometry(geometry: Geometry, shape: Shape, interpolated: Shape | None) -> Geometry:
    """The geometry of an image of `shape`, once it has as many pixels as `interpolated` in the same field of view."""
    if not interpolated or geometry.pixel_spacing_mm is None:
        return geometry
    down, across = (np.multiply(geometry.pixel_spacing_mm, shape) / interpolated).tolist()
    return replace(geometry, pixel_spacing_mm=(down, across))
