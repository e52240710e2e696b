"""The former name of `geometry` and `timing`."""

from sblmri.raw.geometry import first_slice, geometry_of, image_axes
from sblmri.raw.timing import frame_seconds

__all__ = ["first_slice", "frame_seconds", "geometry_of", "image_axes"]
