"""A large frame under the `gaussian` operator, solved by message passing."""

import numpy as np

from sblmri.data.measurements import GaussianMeasurements, gaussian_blocks, gaussian_matrix
from sblmri.data.settings import Method, Settings
from sblmri.operators.wavelets import WaveletTransform
from sblmri.solvers.bands import bands_of, pixel_variances, uncropped
from sblmri.solvers.dense.estimate import DenseEstimate
from sblmri.solvers.dense.messages import ScaleMixture, pass_messages
from sblmri.solvers.dense.tuned import CROWDED_HIDDEN
from sblmri.solvers.hierarchy import (
    CLEAR_MARGIN,
    MAX_ROUNDS,
    MEAN_SQUARE,
    NOISE_FLOOR,
    RATE_ON_SUPPORT,
    squared,
    support_of,
)

MOST_FILLED = 0.95
"""A support that takes more of the measurements than this could fit any y."""

PADDING_PROBES = 16


class GaussianSolver:
    """y = Q Wᵀx for the image's coefficients x. Q is held in single precision, and Q Wᵀ is never formed."""

    def __init__(self, settings: Settings, measurements: GaussianMeasurements, method: Method) -> None:
        self.settings, self.y, self.method = settings, measurements.y, method
        self.first_row = gaussian_matrix(measurements.seed, 1, settings.pixels)[0]
        self.level = float(squared(self.y).mean())
        self.transform = WaveletTransform(settings.shape, settings.wavelet, settings.levels)
        self.size = int(np.prod(self.transform.padded_shape))
        self._matrix, row = np.empty((len(self.y), settings.pixels), np.float32), 0
        for block in gaussian_blocks(measurements.seed, *self._matrix.shape):
            self._matrix[row : row + len(block)] = block
            row += len(block)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return _product(self._matrix, self._image(x).ravel())

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.transform.forward(_product(self._matrix.T, y).reshape(self.settings.shape)).ravel()

    def estimate(self, y: np.ndarray, prior: np.ndarray, start: np.ndarray | None) -> DenseEstimate:
        """Solve for the x behind `y`: this frame's measurements, or what a prediction leaves of them."""
        rows, energy = len(y), float(squared(y).mean())
        root, floor = rows**0.5, NOISE_FLOOR * max(self.level, energy)
        if not floor:  # Zeros have no scale: the answer and its uncertainty are zero too.
            x, image = np.zeros(self.size, y.dtype), np.zeros(self.settings.shape, y.dtype)
            return DenseEstimate(x, image, abs(image), x != 0, 0.0, 0.0, 0, converged=True, underdetermined=False)
        mixture, inside = self._mixture(energy / self.size, prior, start), self._inside()
        beliefs, rounds = pass_messages(
            lambda x: self.forward(x) / root, lambda z: self.adjoint(z) / root, y / root, mixture, inside, floor / rows
        )
        support = support_of(beliefs.mean, beliefs.variances)
        count = int(support.sum())
        # m τ is the variance left in a measurement: the noise's, plus the image's squared error.
        left = rows * beliefs.tau
        surplus = max(left - float(inside @ beliefs.variances), floor)
        exact = beliefs.tau == floor / rows
        clear = count and np.median(squared(beliefs.observed[support])) > CLEAR_MARGIN * beliefs.tau
        # Unless the noise is given, nothing tells it from a haze of small coefficients: count half as each.
        hidden = surplus / 2 if self.settings.noise_std is None else max(surplus - self.settings.noise_std**2, 0)
        crowded = hidden > CROWDED_HIDDEN * energy and count > rows / 4
        hazy = beliefs.variances[~support].sum() > beliefs.variances[support].sum()
        doubtful = crowded or hazy or not clear or rounds == MAX_ROUNDS
        underdetermined = count > MOST_FILLED * rows or (doubtful and not exact)
        variances = pixel_variances(
            beliefs.variances.reshape(self.transform.padded_shape), self.transform, self.settings.levels
        )
        return DenseEstimate(
            mean=beliefs.mean,
            image=self._image(beliefs.mean),
            variances=variances + hidden / self.settings.pixels * underdetermined,
            support=support,
            noise_std=(surplus - hidden * underdetermined) ** 0.5,
            unexplained=left,
            rounds=rounds,
            converged=not underdetermined,
            underdetermined=bool(underdetermined),
        )

    def _mixture(self, mean_square: float, prior: np.ndarray, start: np.ndarray | None) -> ScaleMixture:
        """A band has four groups: in P or not, and with energy in earlier frames or without.

        SA-SBL-NSL's fixed b is a least variance on P.
        """
        groups = np.empty(self.transform.padded_shape, int)
        for index, band in enumerate(bands_of(self.transform, self.settings.levels)):
            groups[band] = 4 * index
        rate = RATE_ON_SUPPORT * (1 if self.y.dtype.kind == "c" else 2) * (self.method == "sa-sbl-nsl")
        start = np.ones(self.size) if start is None else start
        groups = groups.ravel() + 2 * prior + (start > 2 * start.min())
        return ScaleMixture(mean_square * start, prior * (rate * mean_square / MEAN_SQUARE), groups)

    def _inside(self) -> np.ndarray:
        """The share of each wavelet's energy that lies in the image, and not in its padding."""
        (height, width), padded = self.settings.shape, self.transform.padded_shape
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (PADDING_PROBES, *padded))
        probes[:, :height, :width] = 0
        outside = uncropped(self.transform).forward(probes)
        return (1 - squared(outside).mean(axis=0).ravel()).clip(0)

    def _image(self, x: np.ndarray) -> np.ndarray:
        return self.transform.inverse(x.reshape(self.transform.padded_shape))


def _product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """In the matrix's single precision, at any scale, with no complex or double copy of the matrix."""
    if vector.dtype.kind == "c":
        return _product(matrix, vector.real) + 1j * _product(matrix, vector.imag)
    peak = np.float64(abs(vector).max() or 1)
    return peak * (matrix @ (vector / peak).astype(np.float32)).astype(np.float64)
