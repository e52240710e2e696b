"""One frame under a dense operator: the paper's protocol, in the wavelet domain.

The state holds the previous frame's coefficients (`mean`) and `support`; `doubt`, its estimated squared error if it was
underdetermined; the `first_row` of its matrix; and `energy`, a running mean of each coefficient's share of a frame.
"""

from collections.abc import Mapping

import numpy as np

from sblmri.data.measurements import DenseMeasurements, GaussianMeasurements, gaussian_matrix
from sblmri.data.result import Result, support_codes
from sblmri.data.settings import Method, Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.dense.estimate import DenseEstimate, Measured
from sblmri.solvers.sequence import START_FLOOR, carried_energy, frame_warnings

Arrays = Mapping[str, np.ndarray]

EXACT_NMSE = 1e-7


def dense_step(
    settings: Settings, arrays: Arrays, measurements: DenseMeasurements, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    """Always on one core, whatever `threads` allows: see `sblmri.operators.blas`."""
    state, y = dict(arrays), measurements.y
    if isinstance(measurements, GaussianMeasurements):
        matrix = gaussian_matrix(measurements.seed, len(y), settings.pixels)
    else:
        matrix = state["matrix"] = arrays["matrix"] if measurements.matrix is None else measurements.matrix.copy()
    first = "mean" not in arrays
    method: Method = "sbl" if first else settings.method
    with single_threaded_blas():
        measured = Measured(settings, matrix, y, method)
        estimate = measured.estimate() if first else _later_frame(settings, arrays, measured, matrix[0])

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
        warnings=frame_warnings(settings, len(y), first, estimate.underdetermined, estimate.nmse),
    )
    state |= {
        "mean": estimate.mean,
        "support": solution.support,
        "energy": carried_energy(arrays.get("energy"), estimate.mean, estimate.explained),
        "doubt": np.asarray(estimate.error * estimate.underdetermined),
        "first_row": matrix[0].copy(),
    }
    return state, result


def _later_frame(settings: Settings, arrays: Arrays, measured: Measured, first_row: np.ndarray) -> DenseEstimate:
    """With `prior: tracking` the unknown is the change, unless the frame itself proves easier to recover."""
    start = None if measured.method == "sbl" or not arrays["energy"].any() else arrays["energy"] + START_FLOOR
    near = measured.is_near(arrays["mean"])
    # The same matrix cannot see the error that it left behind, and would take its own earlier guess for evidence.
    inherited = float(arrays["doubt"]) if near and np.array_equal(first_row, arrays["first_row"]) else 0.0
    candidates = []
    if settings.prior == "tracking" and near:
        # Large coefficients change more than small ones, but far less than in proportion.
        flatter = None if start is None else np.sqrt(start) / np.sqrt(start).mean()
        candidates.append(measured.estimate(arrays["support"], flatter, arrays["mean"], inherited))
    if not (candidates and candidates[0].nmse <= EXACT_NMSE):
        candidates.append(measured.estimate(arrays["support"], start, None, inherited))
    return min(candidates, key=lambda estimate: estimate.error)
