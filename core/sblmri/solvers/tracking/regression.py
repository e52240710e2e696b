"""Explaining a residual by a few images D_k, each weighted by a smooth field u_k that the data must bear out.

Every knot of a field is an unknown of the hierarchy, with a precision of its own. Under `sa-sbl-sl` that is learned
from how far the knot's evidence exceeds chance. Otherwise it is fixed.
"""

from functools import lru_cache

import numpy as np

from sblmri.solvers.tracking.observation import Model
from sblmri.solvers.tracking.phase import bumps
from sblmri.solvers.tracking.planes import padded

_MIN_KNOT_SPACING = 4


class LocalRegression:
    """`regressors` are a stack of planes, and `passes` the knots across the image of each fit that will be made."""

    def __init__(self, model: Model, regressors: np.ndarray, passes: tuple[int, ...]) -> None:
        self._model, self.regressors, self.passes = model, regressors, passes
        sums = model.passes.products(regressors, regressors)
        self._grams = {knots: self._at_knots(sums, knots) for knots in passes}

    def _at_knots(self, sums: np.ndarray, knots: int) -> np.ndarray:
        """(set, first, second, knot along y, knot along x)."""
        _, by_block, along_x, _ = _knots(self._model.settings.shape, knots, self._model.passes.pooled_rows)
        return (by_block @ (sums.reshape(-1, sums.shape[4]) @ along_x.T).reshape(*sums.shape[:4], -1)).astype(
            np.float64
        )

    def fields(self, residual: np.ndarray, knots: int, measured: np.ndarray, share: float) -> np.ndarray | None:
        """u as (set, regressor, y, x), from Aᴴ of the residual. None if it would explain next to nothing.

        The frame measures the `share` of k-space, and the share `measured` of each regressor's energy.
        """
        model, parameters, passes = self._model, self._model.parameters, self._model.passes
        along_y, _, along_x, areas = _knots(model.settings.shape, knots, passes.pooled_rows)
        gram = self._grams[knots] * np.sqrt(measured[:, None] * measured)[..., None, None]
        evidence = self._at_knots(passes.products(self.regressors, residual[None]), knots)[:, :, 0]
        energy = self._at_knots(passes.products(residual[None], residual[None]), knots)[:, :, 0]
        diagonal = gram.reshape(len(gram), -1, *areas.shape)[:, :: len(measured) + 1]
        contrast = diagonal + 1e-30
        usual = contrast.sum(axis=(0, 2, 3), keepdims=True) / energy.size
        diagonal += parameters.local_ridge * usual + 1e-6 * contrast
        if model.settings.method == "sa-sbl-sl":
            by_chance = contrast * (energy / (2 * share * areas)) + 1e-100
            diagonal += contrast * parameters.local_evidence / (evidence**2 / by_chance + 1e-3)
        weights = passes.solve(gram, evidence)
        if not np.vdot(weights, evidence) * share > parameters.least_explained * energy.sum():
            return None
        return passes.interpolated(along_y, weights.astype(np.float32) @ along_x)


def measured_shares(coverage: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The share that a frame measures of a typical image's slope along y, its slope along x, and itself."""
    return np.maximum(_typical_spectra(shape, coverage.shape[1]) @ coverage.ravel(), 1e-3)


@lru_cache(maxsize=16)
def _typical_spectra(shape: tuple[int, int], columns: int) -> np.ndarray:
    """Energy falls with the cube of the frequency, outside the few cells over which coil maps spread the centre."""
    ky, kx = np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij")
    spectra = np.stack([ky**2 + 1, kx**2 + 1, np.ones(shape)]) / (ky**2 + kx**2 + 9) ** 1.5
    spectra = spectra.reshape(3, shape[0] * columns, -1).sum(axis=2)
    return (spectra / spectra.sum(axis=1, keepdims=True)).astype(np.float32)


@lru_cache(maxsize=32)
def _knots(shape: tuple[int, int], knots: int, pooled_rows: int) -> tuple[np.ndarray, ...]:
    """Each knot's weight on every row, on every block of pooled rows, and on every padded column; and its area."""
    spacing = max(max(shape) / knots, _MIN_KNOT_SPACING)
    along_y, along_x = (bumps(n, max(1, round(n / spacing))) for n in shape)
    starts = np.arange(0, shape[0], pooled_rows)
    by_block = np.add.reduceat(along_y, starts, axis=1) / np.diff(starts, append=shape[0]).astype(np.float32)
    areas = np.outer(along_y.sum(axis=1), along_x.sum(axis=1))
    return along_y, by_block, np.pad(along_x, ((0, 0), (0, padded(shape[1]) - shape[1]))), areas
