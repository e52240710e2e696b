"""Smooth fields over the image, on a grid of knots: its phase, and the weights that predictors get."""

from functools import lru_cache

import numpy as np

from sblmri.solvers.tracking.backend import padded
from sblmri.solvers.tracking.observation import Context

_SAMPLES = 36
_MIN_KNOT_SPACING = 4


class LocalRegression:
    """Explains a residual by a few images D_k, each weighted by a smooth field u_k that the data must bear out.

    Every knot of a field is an unknown of the hierarchy, with a precision of its own. Under `sa-sbl-sl` that is learned
    from how far the knot's evidence exceeds chance. Otherwise it is fixed.

    `regressors` are a stack of planes, and `scales` the knots across the image of each fit that will be made.
    """

    def __init__(self, context: Context, regressors: np.ndarray, scales: tuple[int, ...]) -> None:
        self._context, self.regressors, self.scales = context, regressors, scales
        sums = context.backend.products(regressors, regressors)
        self._grams = {knots: self._at_knots(sums, knots) for knots in scales}

    def _at_knots(self, sums: np.ndarray, knots: int) -> np.ndarray:
        """(set, first, second, knot along y, knot along x)."""
        _, by_block, along_x, _ = _knots(self._context.settings.shape, knots, self._context.backend.pooled_rows)
        return (by_block @ (sums.reshape(-1, sums.shape[4]) @ along_x.T).reshape(*sums.shape[:4], -1)).astype(
            np.float64
        )

    def fields(self, residual: np.ndarray, knots: int, measured: np.ndarray, share: float) -> np.ndarray | None:
        """u as (set, regressor, y, x), from Aᴴ of the residual. None if it would explain next to nothing.

        The frame measures the `share` of k-space, and the share `measured` of each regressor's energy.
        """
        context, parameters, backend = self._context, self._context.parameters, self._context.backend
        along_y, _, along_x, areas = _knots(context.settings.shape, knots, backend.pooled_rows)
        gram = self._grams[knots] * np.sqrt(measured[:, None] * measured)[..., None, None]
        evidence = self._at_knots(backend.products(self.regressors, residual[None]), knots)[:, :, 0]
        energy = self._at_knots(backend.products(residual[None], residual[None]), knots)[:, :, 0]
        diagonal = gram.reshape(len(gram), -1, *areas.shape)[:, :: len(measured) + 1]
        contrast = diagonal + 1e-30
        usual = contrast.sum(axis=(0, 2, 3), keepdims=True) / energy.size
        diagonal += parameters.local_ridge * usual + 1e-6 * contrast
        if context.settings.method == "sa-sbl-sl":
            by_chance = contrast * (energy / (2 * share * areas)) + 1e-100
            diagonal += contrast * parameters.local_evidence / (evidence**2 / by_chance + 1e-3)
        weights = backend.solve(gram, evidence)
        if not np.vdot(weights, evidence) * share > parameters.least_explained * energy.sum():
            return None
        return backend.interpolated(along_y, weights.astype(np.float32) @ along_x)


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


def smooth_phase(context: Context, images: np.ndarray) -> np.ndarray:
    """exp(iφ) of complex (set, y, x), as planes. It is zero where no coil sees, and so the image is zero there.

    Once this smooth part φ of its phase is taken out, most of an MR image lies in the real plane. The solver learns
    separate variances for the two planes, so it profits from that where it holds, and loses nothing where it does not.
    """
    fields = np.empty_like(images)
    for image, field in zip(images, fields, strict=True):
        _write_field(image, context.parameters.phase_knots, field)
    return context.backend.unit_phase(fields, context.seen)


def _write_field(image: np.ndarray, scales: tuple[int, ...], out: np.ndarray) -> None:
    """An echo off the centre of k-space, a steep ramp, is followed too."""
    height, width = image.shape
    # Every other row is plenty for something this smooth, and halves the cost.
    pace = 2 if height >= 4 * _SAMPLES else 1
    ramp_y = _ramp(np.vdot(image[:-1], image[1:]) if scales else 1, height)
    ramp_x = _ramp(np.vdot(image.ravel()[:-1], image.ravel()[1:]) if scales else 1, width)
    bumps_y, bumps_x = bumps(height, min(height, _SAMPLES)), bumps(width, min(width, _SAMPLES)) * ramp_x
    coarse = _down(bumps_y[:, ::pace], image[::pace] * ramp_y[::pace, None].conj()) @ bumps_x.conj().T
    phase = np.ones_like(coarse)
    for knots in scales:
        counts = [max(1, min(knots, n // _MIN_KNOT_SPACING)) for n in image.shape]
        along_y, along_x = map(bumps, coarse.shape, counts)
        rest = along_y.T @ (along_y @ (coarse * phase.conj()) @ along_x.T) @ along_x
        rest += np.float32(1e-20)
        phase *= rest / abs(rest)
    np.multiply(_down(bumps_y.T, phase @ bumps_x), ramp_y[:, None], out=out)


def _down(matrix: np.ndarray, image: np.ndarray) -> np.ndarray:
    """A real matrix times a complex image, at half the cost of a complex product."""
    return (matrix @ image.view(np.float32)).view(np.complex64)


def _ramp(neighbours: complex, size: int) -> np.ndarray:
    """The phase that turns, from pixel to pixel, by the angle of the neighbours' inner product."""
    return np.exp(1j * np.angle(neighbours) * np.arange(size)).astype(np.complex64)


@lru_cache(maxsize=64)
def bumps(size: int, count: int) -> np.ndarray:
    """(count + 1, size) overlapping Gaussians that sum to one at every pixel."""
    distance = (np.arange(size) + 0.5) / size * count - np.arange(count + 1)[:, None]
    values = np.where(abs(distance) < 3, np.exp(-(distance**2)), 0)
    return (values / values.sum(axis=0)).astype(np.float32)
