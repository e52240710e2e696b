"""The receiver noise: whitening it between the coils, and an upper bound on its level.

The bound comes from the outer part of a frame's own k-space. Signal can only add to what is found there, so it is
close unless the image has fine detail everywhere.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.special

from sblmri.calibration.coarse_grid import energy_of, peak_of
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.data import checks, limits
from sblmri.operators.encoding import Encoding

EIGENVALUE_FLOOR = 1e-4
"""Of the coils' correlation matrix. Without it, a channel that copies another would be amplified without bound."""
FAULTY_GAIN = 4
"""A channel whose gain is this many times the median is dead, or a copy, and has no say in the image's scale."""
_MAX_ROWS = 32
_MAX_SAMPLES = 2048
_MIN_COLUMNS = 4
_MIN_STRETCHES = 32
_WINDOW = np.hanning(18)[1:-1]
_BAND = (_WINDOW / np.linalg.norm(_WINDOW) * np.exp(2j * np.pi * 0.39 * np.arange(16))).astype(np.complex64)
"""A filter that keeps white noise's variance. It is short of the band's edge, where a receiver's response falls."""


def whitening_of(samples: np.ndarray) -> np.ndarray | None:
    """The whitening for one noise scan, (coil, sample)."""
    covariance = NoiseCovariance()
    covariance.add(samples)
    return covariance.whitening()


class NoiseCovariance:
    """The running sum of n nᴴ over noise scans of any length."""

    def __init__(self) -> None:
        self.samples = 0
        self._sum = np.zeros((1, 1), np.complex128)

    def add(self, samples: np.ndarray) -> None:
        """`samples` is (coil, sample)."""
        noise = checks.finite("noise scan", samples)
        self._sum = self._sum + noise @ noise.conj().T
        self.samples += noise.shape[1]

    def whitening(self) -> np.ndarray | None:
        """W ∝ R^(−1/2) D^(−1/2) for the covariance D^(1/2) R D^(1/2), or None if there is nothing to whiten.

        The sound channels' columns have a mean squared norm of 1, so images stay in the input's units, and the scans'
        bandwidth does not matter. A short scan of white noise shows chance correlations, which would shade the image;
        so R, and the logarithms of the variances D, are each shrunk by the share of their spread that chance explains.
        """
        variances = self._sum.diagonal().real
        live = np.flatnonzero(variances > 1e-12 * variances.max())
        if self.samples < limits.MIN_NOISE_SAMPLES or len(live) < 2:
            return None
        identity, deviations = np.eye(len(live)), np.sqrt(variances[live])
        correlations = self._sum[np.ix_(live, live)] / np.outer(deviations, deviations) - identity
        values, vectors = np.linalg.eigh(identity + self._shrunk(correlations, len(live) * (len(live) - 1)))
        logarithms = np.log(variances[live])
        gains = np.exp(-self._shrunk(logarithms - logarithms.mean(), len(live) - 1) / 2)
        mixing = (vectors / np.sqrt(np.maximum(values, EIGENVALUE_FLOOR))) @ vectors.conj().T * gains
        matrix = np.eye(len(variances), dtype=np.complex64)
        norms = np.linalg.norm(mixing, axis=0)
        sound = norms[norms < FAULTY_GAIN * np.quantile(norms, 0.5, method="lower")]
        matrix[np.ix_(live, live)] = mixing / np.sqrt(np.mean(sound**2))
        return matrix

    def _shrunk(self, estimates: np.ndarray, freedom: int) -> np.ndarray:
        """James–Stein shrinkage of `freedom` estimates, each of variance 1 / samples."""
        chance = freedom / self.samples
        return estimates * (1 - chance / max(float(np.sum(abs(estimates) ** 2)), chance))


def noise_variance(encoding: Encoding, parameters: CalibrationParameters) -> float:
    """E|noise|² of one sample."""
    if not encoding.frame.kspace.size:
        return 0.0
    return _off_grid(encoding, parameters) if encoding.lines is None else _on_grid(encoding, encoding.lines, parameters)


def ring_of(positions: np.ndarray) -> np.ndarray:
    """Where samples lie among the rings of k-space, of which there are two to each doubling of the radius."""
    return 2 * np.log2(1 + np.hypot(*positions.T) / 2)


def by_ring(energy: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The mean of the samples' `energy` in each ring. An empty ring is like its neighbours."""
    rings = np.rint(ring_of(positions)).astype(np.intp)
    counts = np.bincount(rings)
    filled = np.flatnonzero(counts)
    return np.interp(np.arange(len(counts)), filled, np.bincount(rings, energy)[filled] / counts[filled])


def at_samples(rings: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.interp(ring_of(positions), np.arange(len(rings)), rings).astype(np.float32)


def precision_of(misfit: np.ndarray, positions: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    """Each sample's weight in the likelihood, given the rings' `misfit` over the noise."""
    return at_samples(np.maximum(misfit / parameters.misfit_margin, 1) ** -parameters.misfit_power, positions)


def _on_grid(encoding: Encoding, lines: np.ndarray, parameters: CalibrationParameters) -> float:
    """Take the corners of k-space back to x, and read the noise in the stretches of x with the least detail."""
    shape, frame = encoding.shape, encoding.frame
    rows = _outermost(
        lines - shape[0] // 2,
        min(_MAX_ROWS, -(-parameters.noise_tile_samples // len(frame.kspace)), (len(lines) + 1) // 2),
    )
    if encoding.has_whole_lines:
        columns, share = _outer_half(shape[1]), 1.0
    else:
        measured = encoding.measured[rows]
        columns = _outer_half(shape[1], np.flatnonzero(measured.any(axis=0)).tobytes())
        share = float(measured[:, columns].mean()) if len(columns) else 0.0
    if not len(columns):
        return 0.0  # Signal cannot be told from noise, as when a drawn box leaves only the axes of k-space nonzero.
    corners = frame.kspace.take(rows, axis=1).take(columns, axis=2)
    peak = peak_of(corners)
    corners = scipy.fft.ifft(corners * (1 / peak), norm="ortho", overwrite_x=True)
    profile = energy_of(corners.reshape(-1, 1, len(columns)))[0]
    per_column = share * corners.shape[0] * corners.shape[1]
    width = min(len(profile), math.ceil(parameters.noise_tile_samples / per_column))
    tiles = profile[: len(profile) // width * width].reshape(-1, width).sum(axis=1)
    rank = int(parameters.quiet_share * len(tiles))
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


def _off_grid(encoding: Encoding, parameters: CalibrationParameters) -> float:
    """The energy of noise is exponential, with a median of ln 2 times its mean."""
    quiet = _outer_samples(encoding, parameters), _beyond_the_object(encoding.frame.kspace)
    sizes = (np.sort(abs(samples), axis=None) for samples in quiet if samples.size)
    return min(float(size[len(size) // 2]) for size in sizes) ** 2 / math.log(2)


def _beyond_the_object(kspace: np.ndarray) -> np.ndarray:
    """A band of the readouts' own spectrum. Where they are oversampled, it lies outside the field of view."""
    count = kspace.shape[1] // len(_BAND)
    stretches = kspace[:, : count * len(_BAND)].reshape(len(kspace), count, len(_BAND))
    return stretches[:, :: 1 + count * len(kspace) // _MAX_SAMPLES] @ _BAND if count >= _MIN_STRETCHES else kspace[:0]


def _outer_samples(encoding: Encoding, parameters: CalibrationParameters) -> np.ndarray:
    shape, frame, (y, x) = encoding.shape, encoding.frame, encoding.positions.T
    radii = (y / shape[0]) ** 2 + (x / shape[1]) ** 2
    rank = int((1 - parameters.quiet_share) * len(radii))
    outermost = np.flatnonzero(radii >= np.partition(radii, rank)[rank])
    return frame.kspace.take(outermost[:: 1 + len(outermost) * len(frame.kspace) // _MAX_SAMPLES], axis=1)


def _outermost(positions: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(abs(positions), kind="stable")[-count:]
