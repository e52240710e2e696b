"""MRD images, as clients and files want them."""

from typing import Any

import numpy as np

from sblmri.data.series import Geometry
from sblmri.raw.library import ismrmrd

FRAME_TIME = "FrameTime"
"""The attribute that holds the time from one frame to the next, in milliseconds as in DICOM."""

_UNPLACED = {"version": 1, "read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def make_image(pixels: np.ndarray, geometry: Geometry, index: int, series: int = 0, head: Any = None) -> Any:
    """An `ismrmrd.Image` of (y, x) pixels in single precision, for the frame `index` from 0.

    Position, directions, counters and time stamps are those of `head`, the header of one of the frame's readouts.
    """
    if head is None:
        head = ismrmrd.AcquisitionHeader(**_UNPLACED)
        head.idx.repetition = index % 2**16
    is_complex = np.iscomplexobj(pixels)
    real_type = ismrmrd.IMTYPE_REAL if not is_complex and pixels.min() < 0 else ismrmrd.IMTYPE_MAGNITUDE
    height, width = np.multiply(pixels.shape, geometry.pixel_spacing_mm or 0)
    image = ismrmrd.Image.from_array(
        pixels.astype(np.complex64 if is_complex else np.float32),
        acquisition=head,
        transpose=False,
        image_type=ismrmrd.IMTYPE_COMPLEX if is_complex else real_type,
        image_index=(index + 1) % 2**16,
        image_series_index=series,
        field_of_view=(width, height, geometry.slice_thickness_mm or 0),
    )
    image.meta = {
        "DataRole": "Image",
        "ImageProcessingHistory": "SBLMRI",
        "Keep_image_geometry": 1,
        "ImageRowDir": list(head.read_dir),
        "ImageColumnDir": list(head.phase_dir),
    }
    if geometry.frame_seconds:
        image.meta[FRAME_TIME] = 1000 * geometry.frame_seconds
    return image
