"""A series' place in its scan, and in the patient."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.geometry import Geometry
from sblmri.data.stamp import Stamp, move_between
from sblmri.raw.grid import Grid
from sblmri.raw.protocol import ScanProtocol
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


def place_of(head: Head) -> Stamp:
    """The place that a readout states, in its own directions."""
    position, read, phase, _ = head.placement or (None, (), (), ())
    stated = Geometry.checked(position_mm=position, orientation=(*read, *phase))
    return Stamp(position_mm=stated.position_mm, orientation=stated.orientation)


def frame_geometry(protocol: ScanProtocol, grid: Grid, heads: Sequence[Head], earlier: Geometry | None) -> Geometry:
    """That of a frame's first readout. Spokes that each state their own direction leave the image's as it was."""
    geometry = geometry_of(protocol, grid, heads[0])
    if earlier and not grid.cartesian and move_between(earlier, geometry).tilt_degrees < 1:
        reads = {tuple(head.placement.read) for head in heads if head.placement}
        if len(reads) > len(heads) / 2 and np.ptp(list(reads), axis=0).max() > 0.1:
            return replace(geometry, orientation=earlier.orientation)
    return geometry
