"""A fully sampled Cartesian frame, whose measurements determine every pixel with no help from a prior."""

import numpy as np

from sblmri.solvers.hierarchy import support_of
from sblmri.solvers.support.fit import KspaceFit
from sblmri.solvers.support.problem import KspaceSystem, energy

FAINT = 1e-6
"""Where the coils' sensitivity falls below this, a pixel fades to zero, so that noise is not amplified without end."""


def fit_whole(problem: KspaceSystem, noise: float | None) -> KspaceFit:
    """The inverse FFT, combined over the coils by least squares."""
    gains = 1 / np.maximum(problem.sensitivity, FAINT)
    mean = problem.transform.forward(gains * problem.encoding.adjoint(problem.y))
    spare = problem.count - gains.size
    if noise is None:
        noise = energy(problem.y - problem.forward(mean)) / spare if spare else problem.outer_noise()
    noise = max(noise, problem.floor)
    support = support_of(mean, noise / problem.diagonal)
    variances = noise * gains**2 * problem.sensitivity
    return KspaceFit(mean, support, variances, noise, rounds=1, converged=True, underdetermined=False)
