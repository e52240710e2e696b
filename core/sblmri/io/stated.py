"""The geometry that the user states, which wins over the file's."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.frames import Frame
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.series import MeasuredSeries, ReadOptions, Series

UNPLACED = "The file's position was not used, since the spacing given for the volume's planes is not the file's."


def with_stated_geometry(found: list[Series], options: ReadOptions) -> list[Series]:
    """`fov_mm` is that of the finished image, and for a volume that of its (y, x) slices."""
    planes = Counter((series.contrast, series.set) for series in found)
    return [_stated(series, options, planes[series.contrast, series.set]) for series in found]


def _stated(series: Series, options: ReadOptions, planes: int) -> Series:
    geometry, fov, thickness = series.geometry, options.fov_mm, options.thickness_mm
    if options.frame_ms:
        geometry = replace(geometry, frame_seconds=options.frame_ms / 1000)
    shown = np.array(series.shape, float)
    if isinstance(series, MeasuredSeries):
        shown *= np.divide(series.image_shape, series.interpolated or series.shape)
    if series.plane_of == "x" and (fov or thickness):
        along_z, along_y = geometry.pixel_spacing_mm or (None, None)
        along_z, along_y = thickness or along_z, float(fov[0] / shown[1]) if fov else along_y
        if not (along_z and along_y):
            raise InvalidInputError("a volume's size", "both --fov-mm and --thickness-mm", "one of them")
        along_x = fov[1] / planes if fov else geometry.slice_thickness_mm
        geometry = replace(geometry, pixel_spacing_mm=(along_z, along_y), slice_thickness_mm=along_x)
    else:
        spacing = (float(fov[0] / shown[0]), float(fov[1] / shown[1])) if fov else geometry.pixel_spacing_mm
        geometry = replace(
            geometry, pixel_spacing_mm=spacing, slice_thickness_mm=thickness or geometry.slice_thickness_mm
        )
    if series.plane_of and geometry.slice_thickness_mm != series.geometry.slice_thickness_mm:
        doubts = series.doubts + (UNPLACED,) * (geometry.position_mm is not None)
        return _unplaced(replace(series, geometry=replace(geometry, position_mm=None), doubts=doubts))
    return replace(series, geometry=geometry)


def _unplaced(series: Series) -> Series:
    if not isinstance(series, MeasuredSeries) or UNPLACED not in series.doubts:
        return series

    def frames() -> Iterator[Frame]:
        for frame in series.frames():
            assert isinstance(frame.measurements, KspaceMeasurements)
            yield replace(frame, measurements=replace(frame.measurements, position_mm=None))

    return replace(series, frames=frames)
