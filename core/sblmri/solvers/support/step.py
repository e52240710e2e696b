"""One frame of k-space under `prior: support`: the paper's protocol, in the wavelet domain.

The state holds the previous frame's `support_mask`, and `support_energy`, a running mean of each coefficient's share
of a frame, from which the variances start.
"""

from collections.abc import Mapping

import numpy as np

from sblmri.calibration import Coils
from sblmri.data import limits
from sblmri.data.result import Result, support_codes
from sblmri.data.settings import Method, Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.sequence import carried_energy, frame_warnings
from sblmri.solvers.support.budget import Budget
from sblmri.solvers.support.fit import KspaceFit, SupportSearch
from sblmri.solvers.support.problem import KspaceSystem, energy
from sblmri.solvers.support.whole import fit_whole

LEAST_EXPLAINED = 0.5
"""A frame whose support holds less of its energy is mostly noise, and the next one leans on the frame before it."""

LOUDEST_NOISE = 1e3
"""A given noise level counts up to this many times the data, which it already drowns."""


def support_step(
    settings: Settings, arrays: Mapping[str, np.ndarray], coils: Coils, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    """Returns only the arrays named `support_…`. Always on one core, whatever `threads` allows."""
    state = {name: arrays[name] for name in ("support_mask", "support_energy") if name in arrays}
    method: Method = settings.method if state else "sbl"
    with single_threaded_blas():
        problem = KspaceSystem(settings, coils.measurements, coils.maps)
        prior = np.zeros(problem.shape, bool) if method == "sbl" else state["support_mask"]
        fit = _fit(settings, problem, prior, method, None if method == "sbl" else state["support_energy"])
        # The model knows nothing of a pixel that no coil sees. As in the other solvers, it is left out of the image.
        seen = problem.sensitivity > 0
        image, variances = problem.transform.inverse(fit.mean) * seen, fit.variances * seen

    error = float(variances.sum(dtype=np.float64))
    nmse = error / (error + energy(image)) if error else 0.0
    explained = energy(fit.mean * fit.support) / (energy(fit.mean) + error) if fit.mean.any() else 0.0
    if explained > LEAST_EXPLAINED or (fit.mean.any() and not state):
        shares = carried_energy(state.get("support_energy"), fit.mean, explained)
        state = {"support_mask": fit.support, "support_energy": shares}
    # Maps and k-space at opposite ends of their ranges give an image beyond single precision.
    low, high = limits.MAGNITUDE_RANGE
    unit = (
        problem.x_unit if low / 1e3 < problem.x_unit < high * 1e3 or not problem.x_unit else np.float64(problem.x_unit)
    )
    return state, Result(
        image=image * unit,
        std=np.sqrt(variances) * unit,
        support=support_codes(prior, fit.support),
        method=method,
        support_size=int(fit.support.sum()),
        iterations=fit.rounds,
        converged=fit.converged,
        estimated_nmse=nmse,
        noise_std=settings.noise_std or fit.noise**0.5 * problem.y_unit,
        # A short first frame is reported by the caller, for both priors.
        warnings=frame_warnings(settings, problem.count, False, fit.underdetermined, nmse),
    )


def _fit(
    settings: Settings, problem: KspaceSystem, prior: np.ndarray, method: Method, start: np.ndarray | None
) -> KspaceFit:
    if not problem.x_unit:
        mean, variances = np.zeros(problem.shape, np.complex64), np.zeros(settings.shape, np.float32)
        return KspaceFit(mean, mean != 0, variances, noise=0.0, rounds=0, converged=True, underdetermined=False)
    noise = None
    if settings.noise_std is not None:
        noise = max(min(settings.noise_std / problem.y_unit, LOUDEST_NOISE) ** 2, problem.floor)
    if problem.is_whole:
        return fit_whole(problem, noise)
    return SupportSearch(problem, prior, method, noise, Budget.of(settings)).fit(start)
