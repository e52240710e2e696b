"""MRD images, as clients and files want them, and the geometry that they state."""

from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sblmri.data.geometry import Geometry, Vector
from sblmri.io.mrd.library import ismrmrd
from sblmri.io.mrd.wire import Picture

TIMES = {
    "FrameTime": ("frame_seconds", 1000),
    "EchoTime": ("echo_time_ms", 1),
    "RepetitionTime": ("repetition_time_ms", 1),
}
"""Attributes in milliseconds, named as in DICOM: each one's field of `Geometry`, and the milliseconds in its unit."""
DIRECTIONS = ("ImageRowDir", "ImageColumnDir", "ImageSliceDir")


def placed_header(geometry: Geometry, *counters: int) -> Any:
    """An acquisition header for the `counters` slice, contrast, set and repetition. What is unknown stays zero."""
    header = ismrmrd.AcquisitionHeader(version=1, position=geometry.position_mm or (0, 0, 0))
    if (axes := geometry.axes) is not None:
        header.read_dir, header.phase_dir, header.slice_dir = map(tuple, axes)
    for name, value in zip(("slice", "contrast", "set", "repetition"), counters, strict=True):
        setattr(header.idx, name, value % 2**16)
    return header


def make_image(
    pixels: np.ndarray, geometry: Geometry, header: Any, index: int, series: int, along_z: Vector | None = None
) -> Any:
    """An `ismrmrd.Image` of (y, x) or (z, y, x) pixels, for the frame `index` from 0.

    Position, directions, counters and time stamps are those of the acquisition `header`. The attributes give the
    directions in which the pixels really run, which for a Siemens scan are the opposite ones. That of z is
    `along_z`, or else the header's.
    """
    real_type = ismrmrd.IMTYPE_REAL if pixels.real.min() < 0 else ismrmrd.IMTYPE_MAGNITUDE
    depth, height, width = (1, *pixels.shape)[-3:]
    down, across = geometry.pixel_spacing_mm or (0, 0)
    image = ismrmrd.Image.from_array(
        pixels,
        acquisition=header,
        transpose=False,
        image_type=ismrmrd.IMTYPE_COMPLEX if np.iscomplexobj(pixels) else real_type,
        image_index=(index + 1) % 2**16,
        image_series_index=series % 2**16,
        field_of_view=(width * across, height * down, depth * (geometry.slice_thickness_mm or 0)),
    )
    cosines = geometry.orientation or (*header.read_dir, *header.phase_dir)
    image.meta = {
        "DataRole": "Image",
        "ImageProcessingHistory": "SBLMRI",
        "Keep_image_geometry": 1,
        **dict(zip(DIRECTIONS, map(list, (cosines[:3], cosines[3:], along_z or header.slice_dir)), strict=True)),
        **{name: unit * value for name, (field, unit) in TIMES.items() if (value := getattr(geometry, field))},
    }
    return image


def stated_geometry(picture: Picture) -> Geometry:
    """That of the image, or of a volume's middle slice."""
    head, attributes = picture.head, _attributes(picture.attributes)
    z, y, x = np.divide(head.field_of_view[::-1], picture.data.shape[1:])
    cosines = [value for name in DIRECTIONS[:2] for value in attributes.get(name, ())]
    times = {field: np.divide(attributes.get(name, ()), unit) for name, (field, unit) in TIMES.items()}
    orientation = cosines if any(cosines) else head.read_dir[:] + head.phase_dir[:]
    return Geometry.checked((y, x), z, position_mm=head.position[:], orientation=orientation, **times)


def stated_z(picture: Picture) -> Sequence[float]:
    """The direction in which a volume's z grows."""
    stated = _attributes(picture.attributes).get(DIRECTIONS[2], [])
    return stated if len(stated) == 3 and any(stated) else picture.head.slice_dir[:]


def _attributes(text: str) -> dict[str, list[float]]:
    if "<!DOCTYPE" in text:
        return {}
    try:
        root = ElementTree.fromstring(text)
        names = (*TIMES, *DIRECTIONS)
        return {name: [float(each.text or 0) for each in root.findall(f"meta[name='{name}']/value")] for name in names}
    except (ElementTree.ParseError, ValueError):
        return {}
