"""A body that reaches beyond the field of view of its spokes, as arms do.

Off the grid such signal does not fold in, but streaks across the image, since no pixel can explain it. Oversampled
spokes show it directly: each is the spectrum of a projection that is wider than the image. The sequence is then solved
in a field of view that holds the body, and each result is cut down to the one that was asked for.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import map_coordinates

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration.acs import middle
from sblmri.calibration.noise import noise_variance
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.calibration.trajectory import as_spokes
from sblmri.data import limits
from sblmri.data.measurements import KspaceMeasurements, NoncartesianMeasurements
from sblmri.data.result import Result
from sblmri.operators.encoding import encoding_of
from sblmri.operators.fourier import to_image
from sblmri.operators.nufft import Shape


@dataclass(frozen=True, eq=False, kw_only=True)
class WideView:
    """The image that is solved has the pixels of the one that was asked for, and more on every side.

    `calibration` is the reference scan that came with the frame that began it.
    """

    height: int
    width: int
    calibration: np.ndarray | None = None

    @classmethod
    def needed(cls, shape: Shape, frame: KspaceMeasurements, parameters: CalibrationParameters) -> Self | None:
        """The narrowest that leaves next to nothing outside. None if the image does, or if the frame cannot tell."""
        if not isinstance(frame, NoncartesianMeasurements) or not (spokes := as_spokes(frame.trajectory)):
            return None
        directions, radii = spokes
        reach = min(-radii[0], radii[-1], parameters.map_reach)
        near, spacing = abs(radii) < reach, radii[1] - radii[0]
        samples = frame.kspace.reshape(len(frame.kspace), len(directions), -1)[..., near]
        window = np.cos(np.pi / 2 * radii[near] / reach) / grid.peak_of(samples)
        noise = noise_variance(encoding_of(frame, shape), parameters) * len(samples) * np.mean(window**2)
        profiles = np.sum(abs(to_image(samples * window, (-1,))) ** 2, axis=0) - noise
        # In fields of view, less the blur of a projection.
        diameters = 2 * (abs(np.arange(len(window)) - len(window) // 2) - 1) / (len(window) * spacing)
        allowed = parameters.outside_share * profiles.sum()
        widths = [width for width in parameters.wider_views if width * spacing < 1.01]
        if not widths or profiles[diameters > abs(directions).sum(axis=1, keepdims=True)].sum() <= allowed:
            return None
        # A few spokes may miss what lies off their axes, so the view holds the whole circle that they show.
        factor = next((width for width in widths if profiles[:, diameters > width].sum() <= allowed), widths[-1])
        height, width = (
            side + 2 * min(round(side * (factor - 1) / 2), (limits.MAX_SIDE - side) // 2) for side in shape
        )
        scan = None if frame.calibration is None else frame.calibration.copy()
        return None if (height, width) == tuple(shape) else cls(height=height, width=width, calibration=scan)

    @property
    def shape(self) -> Shape:
        return self.height, self.width

    def holds_for(self, frame: KspaceMeasurements) -> bool:
        """Given maps and a new reference scan are of the narrow view, and so end this one."""
        if frame.calibration is None or self.calibration is None:
            return frame.maps is None and frame.calibration is None
        return frame.maps is None and np.array_equal(frame.calibration, self.calibration)

    def frame_of(self, frame: KspaceMeasurements, shape: Shape) -> NoncartesianMeasurements:
        assert isinstance(frame, NoncartesianMeasurements)
        trajectory = frame.trajectory * np.divide(self.shape, shape).astype(np.float32)
        return replace(frame, trajectory=trajectory, calibration=None, field_map=self.padded(frame.field_map))

    def padded(self, field_map: np.ndarray | None) -> np.ndarray | None:
        if field_map is None:
            return None
        return np.pad(field_map, np.subtract(self.shape, field_map.shape)[:, None] // 2, mode="edge")

    def coarse(self, maps: np.ndarray, shape: Shape, parameters: CalibrationParameters) -> np.ndarray:
        """Maps on the narrow view's coarse grid, on this one's. They fade to nothing beyond the narrow view."""
        places = (
            np.interp(wide * side / narrow_side, narrow, np.arange(len(narrow)), -2, -2)
            for wide, narrow, side, narrow_side in zip(
                grid.positions_of(self.shape, parameters),
                grid.positions_of(shape, parameters),
                self.shape,
                shape,
                strict=True,
            )
        )
        points = np.meshgrid(*places, indexing="ij")
        return np.stack([map_coordinates(each, points, order=1) for each in maps])

    def inside(self, images: np.ndarray, shape: Shape) -> np.ndarray:
        rows, columns = map(middle, self.shape, shape)
        return images[..., rows, columns].copy()

    def cut_down(self, result: Result, shape: Shape, levels: int) -> Result:
        scale = np.float32(np.sqrt(np.prod(shape) / np.prod(self.shape)))
        image, std = (self.inside(each, shape) * scale for each in (result.image, result.std))
        error, energy = (float(np.sum(abs(each).astype(np.float64) ** 2)) for each in (std, image))
        return replace(
            result,
            image=image,
            std=std,
            draws=None if result.draws is None else self.inside(result.draws, shape) * scale,
            support=_middles_of_bands(result.support, shape, levels),
            estimated_nmse=error / max(energy, error) if error else 1.0,
        )


def _middles_of_bands(picture: np.ndarray, shape: Shape, levels: int) -> np.ndarray:
    """A nested picture of wavelet bands, for the middle of its image."""
    if not levels:
        return picture[*map(middle, picture.shape, shape)]
    (y, x), (rows, columns) = ([(side + 1) // 2 for side in each] for each in (picture.shape, shape))
    below, beside = shape[0] - rows, shape[1] - columns
    coarse = _middles_of_bands(picture[:y, :x], (rows, columns), levels - 1)
    upper = [coarse, _middles_of_bands(picture[:y, x:], (rows, beside), 0)]
    lower = [
        _middles_of_bands(picture[y:, :x], (below, columns), 0),
        _middles_of_bands(picture[y:, x:], (below, beside), 0),
    ]
    return np.block([upper, lower])
