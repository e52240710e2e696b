"""Pre-whitening: mixing the coils so that their noise is uncorrelated and equally strong, as the solver assumes."""

import numpy as np

from sblmri.data import checks, limits

EIGENVALUE_FLOOR = 1e-4
"""Of the coils' correlation matrix. Without it, a channel that copies another would be amplified without bound."""
FAULTY_GAIN = 4
"""A channel whose gain is this many times the median is dead, or a copy, and has no say in the image's scale."""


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
