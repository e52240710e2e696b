"""One frame of k-space under `prior: support`: the paper's protocol, in the wavelet domain.

The state holds the previous frame's `support_mask`, and `support_energy`, a running mean of each coefficient's share
of a frame, from which the variances start.
"""

from collections.abc import Mapping

import numpy as np

from sblmri.coils import Coils
from sblmri.dense.blas import single_threaded_blas
from sblmri.dense.model import squared, support_of
from sblmri.dense.step import START_FLOOR
from sblmri.result import Result, support_codes
from sblmri.settings import Method, Settings
from sblmri.support.budget import Budget
from sblmri.support.fit import Hierarchy
from sblmri.support.problem import Problem, energy


def support_step(
    settings: Settings, arrays: Mapping[str, np.ndarray], coils: Coils, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    """Returns only the arrays named `support_…`. Always on one core, whatever `threads` allows."""
    first = "support_mask" not in arrays
    method: Method = "sbl" if first else settings.method
    with single_threaded_blas():
        problem = Problem(settings, coils.measurements, coils.maps)
        prior = arrays.get("support_mask", np.zeros(problem.shape, bool)) & (method != "sbl")
        earlier = arrays.get("support_energy", np.zeros(problem.shape, np.float32))
        start = earlier + START_FLOOR if method != "sbl" and earlier.any() else None
        noise = settings.noise_std and (settings.noise_std / (problem.y_unit or 1)) ** 2
        fit = Hierarchy(problem, prior, method, noise, Budget.of(settings)).fit(start)
        posterior = fit.posterior
        image = problem.transform.inverse(posterior.mean)
        variances = squared(problem.transform.inverse(posterior.errors)).mean(axis=0)
    support = support_of(posterior.mean, posterior.variances)
    error = float(variances.sum())
    nmse = error / (error + energy(image))
    shares = squared(posterior.mean) + posterior.variances
    shares /= shares.mean()
    shares = earlier + 0.6 * (1 - nmse) * (shares - earlier) if earlier.any() else shares
    result = Result(
        image=image * problem.x_unit,
        std=np.sqrt(variances) * problem.x_unit,
        support=support_codes(prior, support),
        method=method,
        support_size=int(support.sum()),
        iterations=fit.rounds,
        converged=fit.converged,
        estimated_nmse=nmse,
        noise_std=settings.noise_std or fit.noise**0.5 * problem.y_unit,
    )
    return {"support_mask": support, "support_energy": shares}, result
