"""A hook that sends each live image to 3D Slicer over OpenIGTLink. It needs `pip install pyigtl`.

    sblmri serve --hook examples.slicer:send

In Slicer's OpenIGTLinkIF module, add a connector of the type Client for localhost and port 18944.
"""

import os
from typing import Any

import numpy as np
import pyigtl

LPS_TO_RAS = np.diag([-1, -1, 1, 1])

server = pyigtl.OpenIGTLinkServer(int(os.environ.get("IGTL_PORT", "18944")), local_server=True)


def send(result: Any) -> None:
    if server.is_connected():
        voxels = abs(result.image).astype(np.float32)[None]
        matrix = LPS_TO_RAS @ voxels_to_patient(result.geometry, result.image.shape)
        message = pyigtl.ImageMessage(voxels, matrix, "ras", device_name=f"sblmri slice {result.slice}")
        server.send_message(message, wait=False)


def voxels_to_patient(geometry: Any, shape: tuple[int, int]) -> np.ndarray:
    """From (x, y, slice) to millimetres in DICOM's patient system. An image without a place lies at the origin."""
    down, across = geometry.pixel_spacing_mm or (1, 1)
    axes = np.eye(3) if geometry.axes is None else geometry.axes
    matrix = np.eye(4)
    matrix[:3, :3] = axes.T * [across, down, geometry.slice_thickness_mm or 1]
    if geometry.is_placed:
        matrix[:3, 3] = geometry.corner_mm(shape)
    return matrix
