"""One frame under a dense operator."""

from collections.abc import Mapping

import numpy as np

from sblmri.dense.blas import single_threaded_blas
from sblmri.dense.model import MAX_ROUNDS, RATE_ON_SUPPORT, learned_rate, squared
from sblmri.dense.posterior import Posterior
from sblmri.measurements import DenseMeasurements, GaussianMeasurements, gaussian_matrix
from sblmri.result import Result, support_codes
from sblmri.settings import Settings
from sblmri.wavelets import WaveletTransform


def dense_step(
    settings: Settings, arrays: Mapping[str, np.ndarray], measurements: DenseMeasurements, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    state = dict(arrays)
    y = measurements.y
    if isinstance(measurements, GaussianMeasurements):
        matrix = gaussian_matrix(measurements.seed, len(y), settings.pixels)
    else:
        matrix = state["matrix"] = arrays["matrix"] if measurements.matrix is None else measurements.matrix
    transform = WaveletTransform(settings.shape, settings.wavelet, settings.levels)
    method = settings.method if "mean" in arrays else "sbl"
    with single_threaded_blas():
        atoms = transform.forward(matrix.reshape(-1, *settings.shape)).reshape(len(y), -1).T
        size, gain = len(atoms), np.linalg.norm(atoms) / np.sqrt(len(y))
        level = np.sqrt(squared(y).mean()) or 1.0
        atoms, y, unit = np.ascontiguousarray(atoms / gain), y / level, level / gain
        prior, variance, noise = np.zeros(size, bool), np.ones(size), 1e-10
        if method != "sbl" and arrays["mean"].any():
            prior, energy = arrays["support"], squared(arrays["mean"])
            variance = energy / energy.mean() + 1e-3
        active, mean, converged = np.arange(size), np.zeros(size, np.result_type(atoms, y)), False
        for rounds in range(1, MAX_ROUNDS // 5):  # noqa: B007
            fit = Posterior(atoms[active], y, variance[active], noise)
            last, mean, variances = mean, np.zeros_like(mean), np.zeros(size)
            mean[active], variances[active] = fit.mean, fit.variances
            if converged := bool(squared(mean - last).sum() <= 1e-3 * variances.sum()):
                break
            rate = prior[active] * (RATE_ON_SUPPORT if method == "sa-sbl-nsl" else learned_rate(1 / fit.prior))
            variance[active] = (squared(fit.mean) + 2 * rate) / np.maximum(fit.determined, 1e-12)
            active = active[variance[active] * fit.determined > 1e-4 * fit.prior]
        found = squared(mean) > 9 * variances
        image = transform.inverse(mean.reshape(transform.padded_shape)) * unit
    std = np.full(settings.shape, np.sqrt(variances.mean()) * unit)
    codes = support_codes(prior, found).reshape(transform.padded_shape)
    error = float(variances.sum() / (squared(mean).sum() or 1))
    result = Result(image, std, codes, method, int(found.sum()), rounds, converged, error, float(level * noise**0.5))
    return state | {"mean": mean, "support": found}, result
