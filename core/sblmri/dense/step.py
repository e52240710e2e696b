"""One frame under a dense operator: the paper's protocol, in the wavelet domain.

The state holds, for the previous frame, its coefficients (`mean`), its `support`, and its estimated squared `error`
under the matrix whose `first_row` is kept; and `energy`, a running mean of each coefficient's share of a frame.
"""

from collections.abc import Mapping

import numpy as np

from sblmri.dense.blas import single_threaded_blas
from sblmri.dense.estimate import Estimate, Measured
from sblmri.dense.model import squared
from sblmri.errors import SolverError
from sblmri.measurements import DenseMeasurements, GaussianMeasurements, gaussian_matrix
from sblmri.result import Result, support_codes
from sblmri.settings import FIRST_FRAME_FRACTION, Method, Settings

Arrays = Mapping[str, np.ndarray]

NEWEST_WEIGHT = 0.6
"""The most that one frame counts in `energy`. The rest is what carries a sequence across a bad frame."""

TRUST_POWER = 4
"""A frame counts as (1 − its estimated NMSE) to this power, which leaves pure noise almost no say."""

START_FLOOR = 0.003
"""The least variance that a coefficient starts from, against their mean, so that a pruned one can come back."""

WARN_ABOVE_NMSE = 1e-5


def dense_step(
    settings: Settings, arrays: Arrays, measurements: DenseMeasurements, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    """Always on one core, whatever `threads` allows: see `sblmri.dense.blas`."""
    state, y = dict(arrays), measurements.y
    if isinstance(measurements, GaussianMeasurements):
        matrix = gaussian_matrix(measurements.seed, len(y), settings.pixels)
    else:
        matrix = state["matrix"] = arrays["matrix"] if measurements.matrix is None else measurements.matrix
    first = "mean" not in arrays
    method: Method = "sbl" if first else settings.method
    with single_threaded_blas():
        measured = Measured(settings, matrix, y, method)
        try:
            estimate = measured.estimate() if first else _later_frame(settings, arrays, measured, matrix[0])
        except np.linalg.LinAlgError as error:
            raise SolverError("the matrix is too ill-conditioned for double precision; rescale its rows") from error

    solution = estimate.solution
    result = Result(
        image=estimate.image,
        std=estimate.std,
        support=support_codes(estimate.prior, solution.support).reshape(measured.transform.padded_shape),
        method=method,
        support_size=int(solution.support.sum()),
        iterations=solution.iterations,
        converged=solution.converged,
        estimated_nmse=estimate.nmse,
        noise_std=settings.noise_std or solution.noise_std,
        warnings=_warnings(settings, len(y), estimate, first),
    )
    state |= {
        "mean": estimate.mean,
        "support": solution.support,
        "energy": _carried_energy(arrays.get("energy"), estimate),
        "error": np.asarray(estimate.error),
        "first_row": matrix[0].copy(),
    }
    return state, result


def _later_frame(settings: Settings, arrays: Arrays, measured: Measured, first_row: np.ndarray) -> Estimate:
    """With `prior: tracking` the unknown is the change, unless the frame itself proves easier to recover."""
    start = None if measured.method == "sbl" or not arrays["energy"].any() else arrays["energy"] + START_FLOOR
    if settings.prior == "support" or not measured.is_near(arrays["mean"]):
        return measured.estimate(arrays["support"], start)
    # A matrix cannot see the error that it left behind, where a new one finds it as part of the change.
    inherited = float(arrays["error"]) if np.array_equal(first_row, arrays["first_row"]) else 0.0
    change = measured.estimate(arrays["support"], start, arrays["mean"], inherited)
    if change.nmse <= WARN_ABOVE_NMSE or not (change.solution.underdetermined or inherited):
        return change
    return min(change, measured.estimate(arrays["support"], start), key=lambda estimate: estimate.error)


def _carried_energy(earlier: np.ndarray | None, estimate: Estimate) -> np.ndarray:
    """A frame counts as far as it was recovered, and by shares, so that its brightness does not matter."""
    energy = squared(estimate.mean)
    if not energy.any():
        return energy if earlier is None else earlier
    energy /= energy.mean()
    if earlier is None or not earlier.any():
        return energy
    return earlier + NEWEST_WEIGHT * (1 - estimate.nmse) ** TRUST_POWER * (energy - earlier)


def _warnings(settings: Settings, count: int, estimate: Estimate, first: bool) -> tuple[str, ...]:
    warnings = []
    advised = settings.advised_measurements[0]
    if first and count < int(FIRST_FRAME_FRACTION * settings.pixels):
        warnings.append(
            f"The first frame has {count} measurements, fewer than the {advised} advised. "
            "It has no earlier frame to lean on, and later frames start from its support."
        )
    if estimate.underdetermined and estimate.nmse > WARN_ABOVE_NMSE:
        warnings.append(
            f"Too few measurements for this frame's support: {count} do not single out its wavelet coefficients, "
            f"so the image is approximate (estimated NMSE {estimate.nmse:.1g}). Send more measurements per frame."
        )
    return tuple(warnings)
