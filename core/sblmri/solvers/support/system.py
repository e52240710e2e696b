"""One frame of k-space as y = A x + w for its wavelet coefficients x, in the units that the model presumes."""

import numpy as np

from sblmri.data.settings import Settings
from sblmri.operators.encoding import Encoding, Sense
from sblmri.operators.wavelets import WaveletTransform
from sblmri.solvers.bands import bands_of, pooled
from sblmri.solvers.hierarchy import MEAN_SQUARE, NOISE_FLOOR, squared

SEED = 0


class KspaceSystem:
    """A is the encoding operator after the inverse wavelet transform. Coefficients are (..., *shape), in complex64.

    The maps are rescaled so that Σ|map|² has a mean of one, and y as the dense solver rescales it; `y_unit` and
    `x_unit` lead back. `count` is the number of measurements, `level` their
    mean square, and `diagonal` an estimate of that of AᴴA. A noise variance under `floor` counts as none.
    """

    def __init__(self, settings: Settings, encoding: Encoding, maps: np.ndarray) -> None:
        self.transform = WaveletTransform(settings.shape, settings.wavelet, settings.levels)
        self.shape, self.bands = self.transform.padded_shape, bands_of(self.transform, settings.levels)
        gain = (energy(maps) / settings.pixels) ** 0.5
        self.sense = Sense(encoding, _divided(maps, gain))
        self.sensitivity = squared(self.sense.maps).sum(axis=0)
        self.measured = encoding.measured
        self.count = encoding.samples * len(maps)
        self.level = MEAN_SQUARE / len(maps)
        self.floor = NOISE_FLOOR * self.level
        y = encoding.frame.kspace * self.measured
        self.y_unit = (energy(y) / (max(self.count, 1) * self.level)) ** 0.5
        self.x_unit = self.y_unit / gain
        self.y = _divided(y, self.y_unit)
        self.diagonal = self._diagonal()

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        return self.sense.forward(self.transform.inverse(coefficients))

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        return self.transform.forward(self.sense.adjoint(kspace))

    def normal(self, coefficients: np.ndarray) -> np.ndarray:
        """Every sample counts alike here, so the encoding's own `normal` serves only if it has no weights."""
        if self.sense.encoding.weights is not None:
            return self.adjoint(self.forward(coefficients))
        return self.transform.forward(self.sense.normal(self.transform.inverse(coefficients)))

    def band_variances(self) -> np.ndarray:
        """For each band, the variance of white coefficients that would put as much energy into Aᴴy as it has."""
        white = self.normal(random_phases(np.random.default_rng(SEED), self.shape))
        seen, variances = self.adjoint(self.y), np.empty(self.shape, np.float32)
        for band in self.bands:
            variances[band] = energy(seen[band]) / (energy(white[band]) + 1e-6 * energy(white) + self.floor)
        return variances

    def _diagonal(self) -> np.ndarray:
        """A band's mean is the energy that random phases in it put into y. Within a band it follows the maps."""
        phases = random_phases(np.random.default_rng(SEED), self.shape)
        roots = self.transform.forward(np.sqrt(self.sensitivity) * phases[tuple(map(slice, self.sensitivity.shape))])
        diagonal = np.maximum(pooled(squared(roots), self.bands, 7), 1e-3)
        for band in self.bands:
            probe = np.zeros_like(phases)
            probe[band] = phases[band]
            diagonal[band] *= max(energy(self.forward(probe)) / diagonal[band].sum(), 1e-6)
        return diagonal


def energy(values: np.ndarray) -> float:
    return float(np.square(abs(values), dtype=np.float64).sum())


def random_phases(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """White values of unit modulus: they have a Gaussian's covariance, and spread less in their squares."""
    return np.exp(2j * np.pi * rng.random(shape, np.float32))


def _divided(values: np.ndarray, unit: float) -> np.ndarray:
    return (values.astype(np.complex128) / (unit or 1)).astype(np.complex64, order="C")
