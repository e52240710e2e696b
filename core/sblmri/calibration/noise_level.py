"""An upper bound on a frame's noise level, from the outer part of its own k-space.

Signal can only add to what is found there. The bound is close unless the image has fine detail everywhere.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.special

from sblmri.calibration.coarse_grid import energy_of
from sblmri.calibration.residual import peak_of
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, NoncartesianMeasurements

_TILE_SAMPLES = 96
_MAX_ROWS = 32
_MAX_SAMPLES = 2048
_MIN_COLUMNS = 4
_QUIET_SHARE = 0.15
_MIN_STRETCHES = 32
_WINDOW = np.hanning(18)[1:-1]
_BAND = (_WINDOW / np.linalg.norm(_WINDOW) * np.exp(2j * np.pi * 0.39 * np.arange(16))).astype(np.complex64)
"""A filter that keeps white noise's variance. It is short of the band's edge, where a receiver's response falls."""


def noise_variance(shape: tuple[int, int], frame: KspaceMeasurements) -> float:
    """E|noise|² of one sample."""
    if not frame.kspace.size:
        return 0.0
    return _on_grid(shape, frame) if isinstance(frame, CartesianMeasurements) else _off_grid(shape, frame)


def _on_grid(shape: tuple[int, int], frame: CartesianMeasurements) -> float:
    """Take the corners of k-space back to x, and read the noise in the stretches of x with the least detail."""
    rows = _outermost(
        frame.lines - shape[0] // 2, min(_MAX_ROWS, -(-_TILE_SAMPLES // len(frame.kspace)), (len(frame.lines) + 1) // 2)
    )
    if frame.mask is None:
        columns, share = _outer_half(shape[1]), 1.0
    else:
        measured = frame.mask[frame.lines[rows]]
        columns = _outer_half(shape[1], np.flatnonzero(measured.any(axis=0)).tobytes())
        share = float(measured[:, columns].mean()) if len(columns) else 0.0
    if not len(columns):
        return 0.0  # Signal cannot be told from noise, as when a drawn box leaves only the axes of k-space nonzero.
    corners = frame.kspace.take(rows, axis=1).take(columns, axis=2)
    peak = peak_of(corners)
    corners = scipy.fft.ifft(corners * (1 / peak), norm="ortho", overwrite_x=True)
    profile = energy_of(corners.reshape(-1, 1, len(columns)))[0]
    per_column = share * corners.shape[0] * corners.shape[1]
    width = min(len(profile), math.ceil(_TILE_SAMPLES / per_column))
    tiles = profile[: len(profile) // width * width].reshape(-1, width).sum(axis=1)
    rank = int(_QUIET_SHARE * len(tiles))
    # The energy of k samples of unit noise is Gamma(k), which gives what a tile of this rank would hold.
    expected = float(scipy.special.gammaincinv(per_column * width, (rank + 1) / (len(tiles) + 1)))
    return float(np.sort(tiles)[rank]) / expected * peak**2


@lru_cache(8)
def _outer_half(width: int, measured: bytes | None = None) -> np.ndarray:
    """The outer half of the `measured` columns (None: all), with the two edges of k-space as neighbours."""
    columns = np.arange(width) if measured is None else np.frombuffer(measured, np.intp)
    if len(columns) < _MIN_COLUMNS:
        return columns[:0]
    columns = np.sort(columns[_outermost(columns - width // 2, (len(columns) + 1) // 2)])
    return np.roll(columns, (columns >= width // 2).sum())


def _off_grid(shape: tuple[int, int], frame: NoncartesianMeasurements) -> float:
    """The energy of noise is exponential, with a median of ln 2 times its mean."""
    quiet = _outer_samples(shape, frame), _beyond_the_object(frame.kspace)
    sizes = (np.sort(abs(samples), axis=None) for samples in quiet if samples.size)
    return min(float(size[len(size) // 2]) for size in sizes) ** 2 / math.log(2)


def _beyond_the_object(kspace: np.ndarray) -> np.ndarray:
    """A band of the readouts' own spectrum. Where they are oversampled, it lies outside the field of view."""
    count = kspace.shape[1] // len(_BAND)
    stretches = kspace[:, : count * len(_BAND)].reshape(len(kspace), count, len(_BAND))
    return stretches[:, :: 1 + count * len(kspace) // _MAX_SAMPLES] @ _BAND if count >= _MIN_STRETCHES else kspace[:0]


def _outer_samples(shape: tuple[int, int], frame: NoncartesianMeasurements) -> np.ndarray:
    radii = (frame.trajectory[:, 0] / shape[0]) ** 2 + (frame.trajectory[:, 1] / shape[1]) ** 2
    rank = int((1 - _QUIET_SHARE) * len(radii))
    outermost = np.flatnonzero(radii >= np.partition(radii, rank)[rank])
    return frame.kspace.take(outermost[:: 1 + len(outermost) * len(frame.kspace) // _MAX_SAMPLES], axis=1)


def _outermost(positions: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(abs(positions), kind="stable")[-count:]
