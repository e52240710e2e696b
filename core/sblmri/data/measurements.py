"""What a solver is given. Axes are always (coil, y, x); none of these types can hold a reference image."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class GaussianMeasurements:
    """y = Q · image.ravel(), with Q drawn from `seed`."""

    y: np.ndarray
    seed: int


@dataclass(frozen=True, eq=False)
class MatrixMeasurements:
    """y = matrix · image.ravel(). Without `matrix`, the sequence's last one applies."""

    y: np.ndarray
    matrix: np.ndarray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Stamped:
    """The time and place of a k-space frame, as far as they are known. `Stamp` describes them, and gathers them."""

    time_seconds: float | None = None
    trigger_seconds: float | None = None
    position_mm: np.ndarray | None = None
    orientation: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class CartesianMeasurements(Stamped):
    """Rows of the centred, orthonormal FFT of each coil's image.

    `kspace` is complex64 (coil, row, x) and holds the rows `lines`, which ascend. `mask` is (y, x), and None when
    those rows are whole; `kspace` is zero outside it.

    The rest describe the coils. `maps` (coil, y, x) apply from this frame on. `noise` (coil, sample), on the first
    frame, whitens them all. `calibration` (coil, y, x) is the centre of another scan's k-space, zero where unmeasured:
    it goes into the estimated maps, and fixes their phase.
    """

    kspace: np.ndarray
    lines: np.ndarray
    mask: np.ndarray | None = None
    maps: np.ndarray | None = None
    noise: np.ndarray | None = None
    calibration: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class NoncartesianMeasurements(Stamped):
    """Samples of each coil's spectrum, which equal the Cartesian ones where the trajectory meets the grid.

    `kspace` is complex64 (coil, sample). `trajectory` is (sample, 2), as (ky, kx) in cycles per field of view.
    `sample_times` (sample,) are seconds since each sample's excitation, and `field_map` (y, x) is in Hz: a pixel's
    signal turns by exp(−2πi · Hz · seconds). Both last until replaced. The rest is as for Cartesian measurements.
    """

    kspace: np.ndarray
    trajectory: np.ndarray
    maps: np.ndarray | None = None
    noise: np.ndarray | None = None
    calibration: np.ndarray | None = None
    sample_times: np.ndarray | None = None
    field_map: np.ndarray | None = None


KspaceMeasurements = CartesianMeasurements | NoncartesianMeasurements
DenseMeasurements = GaussianMeasurements | MatrixMeasurements
Measurements = DenseMeasurements | KspaceMeasurements

LASTING_FIELDS = ("matrix", "maps", "noise", "calibration", "sample_times", "field_map")
"""The fields that also hold for later frames."""


def gaussian_matrix(seed: int, rows: int, columns: int) -> np.ndarray:
    """The matrix of the `gaussian` operator. NumPy has frozen this stream, so a seed means the same everywhere."""
    return np.random.RandomState(seed).standard_normal((rows, columns))


def gaussian_blocks(seed: int, rows: int, columns: int) -> Iterator[np.ndarray]:
    """`gaussian_matrix`, a few rows at a time."""
    stream = np.random.RandomState(seed)
    for start in range(0, rows, 64):
        yield stream.standard_normal((min(64, rows - start), columns))
