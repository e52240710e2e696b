"""A frame under any matrix, solved by factorisation: from y to wavelet coefficients, and back to pixels."""

import numpy as np

from sblmri.data.settings import Method, Settings
from sblmri.operators.wavelets import WaveletTransform
from sblmri.solvers.dense.estimate import DenseEstimate
from sblmri.solvers.dense.problem import DenseSystem
from sblmri.solvers.dense.solver import tuned_solution
from sblmri.solvers.dense.tuned import fit_tuned
from sblmri.solvers.hierarchy import squared

BATCH_VALUES = 2**15
"""Images are transformed in batches of about this many values, which stay in the processor's cache."""


class MatrixSolver:
    """y = Q · image, rewritten as y = A x for the image's coefficients x. A row of A is the transform of a row of Q."""

    def __init__(self, settings: Settings, matrix: np.ndarray, y: np.ndarray, method: Method) -> None:
        self.settings, self.y, self.method = settings, y, method
        self.first_row = matrix[0].copy()
        self.level = float(squared(y).mean())
        self.transform = WaveletTransform(settings.shape, settings.wavelet, settings.levels)
        self.size = int(np.prod(self.transform.padded_shape))
        self.matrix = np.empty((len(y), self.size), matrix.dtype)
        for batch in self._batches(len(y)):
            rows = matrix[batch].reshape(-1, *settings.shape)
            self.matrix[batch] = self.transform.forward(rows).reshape(-1, self.size)

    def _batches(self, count: int) -> list[slice]:
        length = max(1, BATCH_VALUES // self.size)
        return [slice(start, start + length) for start in range(0, count, length)]

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x

    def estimate(self, y: np.ndarray, prior: np.ndarray, start: np.ndarray | None) -> DenseEstimate:
        """Solve for the x behind `y`: this frame's measurements, or what a prediction leaves of them."""
        settings = self.settings
        problem = DenseSystem(
            self.matrix, y, prior, self.method, settings.noise_std, level=self.level, dimension=settings.pixels
        )
        fit = fit_tuned(problem, start)
        solution = tuned_solution(problem, fit)
        active, posterior = fit.ambiguity or (fit.active, fit.posterior)
        variances = self._pixel_variances(active, *posterior.covariance()) + problem.per_unknown(fit.hidden)
        return DenseEstimate(
            mean=solution.mean,
            image=self._images(solution.mean),
            variances=variances * problem.x_unit**2,
            support=solution.support,
            noise_std=solution.noise_std,
            unexplained=fit.unexplained * problem.y_unit**2,
            rounds=fit.rounds,
            converged=fit.converged,
            underdetermined=fit.underdetermined,
        )

    def _pixel_variances(self, active: np.ndarray, diagonal: np.ndarray | None, factor: np.ndarray) -> np.ndarray:
        """The diagonal of Wᵀ Φ W, for Φ = FᴴF, or diag(d) − FᴴF."""
        explained, prior = np.zeros((2, *self.settings.shape))
        for batch in self._batches(len(factor)):
            rows = np.zeros((len(factor[batch]), self.size), factor.dtype)
            rows[:, active] = factor[batch]
            explained += squared(self._images(rows)).sum(axis=0)
        if diagonal is None:
            return explained
        for batch in self._batches(len(active)):
            rows = np.zeros((len(active[batch]), self.size))
            rows[np.arange(len(rows)), active[batch]] = np.sqrt(diagonal[batch])
            prior += squared(self._images(rows)).sum(axis=0)
        return np.maximum(prior - explained, np.finfo(float).eps * prior)

    def _images(self, coefficients: np.ndarray) -> np.ndarray:
        transform = self.transform
        return transform.inverse(coefficients.reshape(*coefficients.shape[:-1], *transform.padded_shape))
