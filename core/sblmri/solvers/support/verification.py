"""The fit on a support that the search has found, and how far the data vouch for it.

An exact fit proves little by itself. Whole lines give a column of the image only so many measurements, and a wrong
support that uses them all up fits exactly too. It is given away by the coefficients outside it that it can mimic: those
whose columns of A lie in the span of its own. So random probes measure how far each column lies from that span, and
the error is that of the same fit on images which hold the mimicked coefficients too.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from sblmri.solvers.bands import pooled
from sblmri.solvers.hierarchy import squared
from sblmri.solvers.support.conjugate_gradients import conjugate_gradients
from sblmri.solvers.support.posterior import ProbedPosterior
from sblmri.solvers.support.system import SEED, KspaceSystem, energy, random_phases

PROBES = 8
STEPS = 300
TOLERANCE = 1e-13
"""Of conjugate gradients: their squared residual, against where it began."""

MIMICKED = 0.01
"""Others mimic a coefficient when they leave it less than this share of the precision that it would have alone."""

RESOLVED = 1e3
"""A precision counts only as far as it exceeds this many times what the probes leave on the support itself."""


class SparseFit(NamedTuple):
    """The coefficients' `mean`, each pixel's error `variances`, and the `noise` variance, in the system's units.

    `ambiguous` says that most of the error is not the noise's: other images would fit as well.
    """

    mean: np.ndarray
    variances: np.ndarray
    noise: float
    ambiguous: bool


def verified_fit(system: KspaceSystem, kept: np.ndarray, found: ProbedPosterior, noise: float | None) -> SparseFit:
    """The posterior of the coefficients `kept`, under the variances `found`. `noise` is the variance, if known."""
    rng = np.random.default_rng([SEED, 2])
    spare = max(system.count - int(kept.sum()), 1)
    penalty = np.float32(noise or max(found.misfit / spare, system.floor)) / found.prior
    preconditioner = 1 / (system.diagonal + penalty)

    def apply(stack: np.ndarray) -> np.ndarray:
        return kept * (system.normal(stack) + penalty * stack)

    def fitted(backprojections: np.ndarray) -> np.ndarray:
        sizes = np.sqrt((kept * preconditioner * squared(backprojections)).sum(axis=(1, 2), keepdims=True)) + 1e-20
        return sizes * conjugate_gradients(apply, kept * backprojections / sizes, preconditioner, TOLERANCE, STEPS)[0]

    mean = kept * found.mean
    noises = np.stack([system.adjoint(random_phases(rng, system.y.shape)) for _ in range(PROBES)])
    solved = fitted(np.concatenate([[system.adjoint(system.y - system.forward(mean)) - penalty * mean], noises]))
    mean, amplified = mean + solved[0], solved[1:]
    noise = noise or max(energy(system.y - system.forward(mean)) / spare, system.floor)

    # What the fit leaves of white noise shows in each column as far as that lies outside the span.
    shares = squared(noises - system.normal(amplified) - penalty * amplified).mean(axis=0) / system.diagonal
    shares = (shares - RESOLVED * shares[kept].mean()).clip(0)
    wide = np.maximum(system.band_variances(), pooled(squared(mean), system.bands, 5))
    mimicked = ~kept * (shares < MIMICKED) / (1 / wide + shares * system.diagonal / noise)
    signals = np.sqrt(kept * found.prior + mimicked) * random_phases(rng, (PROBES, *system.shape))
    lost = _per_pixel(system, signals - fitted(system.normal(signals)))
    # Where coefficients run down to the threshold of evidence, as much energy lies below it as just above it.
    marginal = kept & (found.evidence * (found.noise / noise) < 4 * math.log(8 * kept.size))
    below = np.sqrt(pooled(marginal * squared(mean), system.bands, 3).clip(0)) * random_phases(rng, signals.shape)
    of_noise = _per_pixel(system, noise**0.5 * amplified + below)
    return SparseFit(mean, of_noise + lost, noise, bool(lost.sum() > of_noise.sum()))


def _per_pixel(system: KspaceSystem, errors: np.ndarray) -> np.ndarray:
    """The mean square of the draws, over neighbours too. The model knows nothing of a pixel that no coil sees."""
    seen = system.sensitivity > 0
    squares = squared(system.transform.inverse(errors)).mean(axis=0)
    return seen * gaussian_filter(seen * squares, 2 * len(errors) ** -0.5, mode="wrap")
