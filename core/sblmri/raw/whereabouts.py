"""A series' place in its scan, in the patient and in time."""

from collections.abc import Sequence

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.geometry import Geometry
from sblmri.raw.grid import Grid
from sblmri.raw.protocol import SIEMENS_TICK_SECONDS, ScanProtocol
from sblmri.raw.readout import Head, SeriesKey

SLICES_PER_ENCODING = 4096
"""The slices of a scan's second encoding are numbered from here, and so on."""


def first_slice(series: SeriesKey, grid: Grid, rank: int) -> int:
    """The number of a slice, or of a slab's first plane. `rank` counts the scan's earlier encodings."""
    if rank and (series.slice + 1) * grid.planes > SLICES_PER_ENCODING:
        raise InvalidInputError("slice", f"fewer than {SLICES_PER_ENCODING} in a further encoding", str(series.slice))
    return rank * SLICES_PER_ENCODING + series.slice * grid.planes


def image_axes(protocol: ScanProtocol, head: Head) -> np.ndarray:
    """Rows of the directions in which x, y and z of the inverse FFT grow. Zeros if unknown.

    A Siemens scanner states its directions for the forward FFT, which turns all three round. Directions taken from
    the scanner make a left-handed (read, phase, slice); a converter that writes right-handed ones has made its own.
    """
    axes = np.nan_to_num(np.array(head.placement[1:] if head.placement else np.zeros((3, 3)), float)).clip(-2, 2)
    return 0.0 - axes if protocol.siemens and np.linalg.det(axes) < 0 else axes


def geometry_of(protocol: ScanProtocol, grid: Grid, head: Head, seconds: float | None = None) -> Geometry:
    """That of the solved pixels of a slice, or of a volume's middle slice."""
    encoding, echoes = grid.encoding, protocol.echo_times_ms
    return Geometry.checked(
        (grid.y.pixel_mm, grid.x.pixel_mm),
        grid.z.pixel_mm if grid.z else encoding.recon.thickness_mm or encoding.encoded.thickness_mm,
        seconds or protocol.frame_seconds,
        head.placement and head.placement.position,
        image_axes(protocol, head)[:2],
        echoes[head.contrast : head.contrast + 1],
        protocol.repetition_time_ms,
    )


def frame_seconds(protocol: ScanProtocol, stamps: Sequence[int]) -> float | None:
    """From the time stamps of a series' frames. MRD leaves their unit to the vendor, and only Siemens' is known."""
    steps = np.diff(stamps)
    if not protocol.siemens or not len(steps) or (typical := np.median(steps)) <= 0:
        return None
    # Ticks are coarse, so steps are averaged, but not those across a pause or a new heartbeat.
    usual = steps[abs(steps - typical) <= max(1, typical / 4)]
    return float(usual.mean()) * SIEMENS_TICK_SECONDS if len(usual) else None
