"""From one frame's measurements to its wavelet coefficients, and from their posterior back to pixels."""

import numpy as np

from sblmri.data.settings import Method, Settings
from sblmri.operators.wavelets import WaveletTransform
from sblmri.solvers.dense.problem import DenseSystem
from sblmri.solvers.dense.solver import tuned_solution
from sblmri.solvers.dense.tuned import fit_tuned
from sblmri.solvers.hierarchy import squared

BATCH_VALUES = 2**15
"""Images are transformed in batches of about this many values, which stay in the processor's cache."""


class Measured:
    """y = Q · image, rewritten as y = A x for the image's coefficients x. A row of A is the transform of a row of Q."""

    def __init__(self, settings: Settings, matrix: np.ndarray, y: np.ndarray, method: Method) -> None:
        self.settings, self.y, self.method = settings, y, method
        self.level = float(squared(y).mean())
        self.transform = WaveletTransform(settings.shape, settings.wavelet, settings.levels)
        self.size = int(np.prod(self.transform.padded_shape))
        self.matrix = np.empty((len(y), self.size), matrix.dtype)
        for batch in self.batches(len(y)):
            rows = matrix[batch].reshape(-1, *settings.shape)
            self.matrix[batch] = self.transform.forward(rows).reshape(-1, self.size)

    def batches(self, count: int) -> list[slice]:
        length = max(1, BATCH_VALUES // self.size)
        return [slice(start, start + length) for start in range(0, count, length)]

    def is_near(self, mean: np.ndarray) -> bool:
        """Whether `mean` predicts the measurements better than zero does."""
        return bool(squared(self.y - self.matrix @ mean).mean() < self.level)

    def estimate(
        self,
        prior: np.ndarray | None = None,
        start: np.ndarray | None = None,
        centre: np.ndarray | None = None,
        inherited: float = 0.0,
    ) -> "DenseEstimate":
        """Solve for x − `centre`. `inherited` is an earlier squared error that these measurements cannot see."""
        problem = DenseSystem(
            self.matrix,
            self.y if centre is None else self.y - self.matrix @ centre,
            np.zeros(self.size, bool) if prior is None else prior,
            self.method,
            self.settings.noise_std,
            level=self.level,
            dimension=self.settings.pixels,
        )
        return DenseEstimate(self, problem, start, centre, inherited)


class DenseEstimate:
    """A frame's coefficients `mean`, and the squared `error` expected of its image, found without the true one.

    `explained` is the share of the measurements' energy that a sparse image accounts for.
    """

    def __init__(
        self,
        measured: Measured,
        problem: DenseSystem,
        start: np.ndarray | None,
        centre: np.ndarray | None,
        inherited: float,
    ) -> None:
        self._measured, self.prior = measured, problem.prior
        fit = fit_tuned(problem, start)
        self.solution = tuned_solution(problem, fit)
        self.mean = self.solution.mean if centre is None else self.solution.mean + centre
        self.image = self._images(self.mean)
        own = self._pixel_variances(fit.active, *fit.posterior.covariance()) + problem.per_unknown(fit.hidden)
        variances = own * problem.x_unit**2
        self.underdetermined = fit.underdetermined
        if inherited > variances.sum() and (centre is not None or fit.underdetermined):
            variances += (inherited - variances.sum()) / variances.size
            self.underdetermined = True
        self.std, self.error = np.sqrt(variances), float(variances.sum())
        self.nmse = self.error / (self.error + float(squared(self.image).sum())) if self.error else 0.0
        left = fit.unexplained * problem.y_unit**2
        self.explained = max(0.0, 1 - left / measured.level) if left else 1.0

    def _pixel_variances(self, active: np.ndarray, diagonal: np.ndarray | None, factor: np.ndarray) -> np.ndarray:
        """The diagonal of Wᵀ Φ W, for Φ = FᴴF, or diag(d) − FᴴF."""
        explained, prior = np.zeros((2, *self._measured.settings.shape))
        for batch in self._measured.batches(len(factor)):
            rows = np.zeros((len(factor[batch]), self._measured.size), factor.dtype)
            rows[:, active] = factor[batch]
            explained += squared(self._images(rows)).sum(axis=0)
        if diagonal is None:
            return explained
        for batch in self._measured.batches(len(active)):
            rows = np.zeros((len(active[batch]), self._measured.size))
            rows[np.arange(len(rows)), active[batch]] = np.sqrt(diagonal[batch])
            prior += squared(self._images(rows)).sum(axis=0)
        return np.maximum(prior - explained, np.finfo(float).eps * prior)

    def _images(self, coefficients: np.ndarray) -> np.ndarray:
        transform = self._measured.transform
        return transform.inverse(coefficients.reshape(*coefficients.shape[:-1], *transform.padded_shape))
