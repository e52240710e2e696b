"""One frame under a dense operator: the paper's protocol, in the wavelet domain.

The state holds the previous frame's coefficients (`mean`) and `support`; `doubt`, its estimated squared error if it was
underdetermined; the `first_row` of its matrix; and `energy`, a running mean of each coefficient's share of a frame.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from sblmri.data import limits
from sblmri.data.measurements import DenseMeasurements, MatrixMeasurements, gaussian_matrix
from sblmri.data.result import Result, support_codes
from sblmri.data.settings import Method, Settings
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.dense.estimate import DenseEstimate
from sblmri.solvers.dense.gaussian_solver import GaussianSolver
from sblmri.solvers.dense.matrix_solver import MatrixSolver
from sblmri.solvers.hierarchy import squared
from sblmri.solvers.sequence import START_FLOOR, carried_energy, frame_warnings

Arrays = Mapping[str, np.ndarray]

EXACT_NMSE = 1e-7

FACTORISED_PIXELS, FACTORISED_WORK = 32 * 32, 1e8
"""Message passing relies on large numbers. It takes Gaussian frames above both: a factorisation costs about m²n."""


def dense_step(
    settings: Settings, arrays: Arrays, measurements: DenseMeasurements, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    """Always on one core, whatever `threads` allows: see `sblmri.operators.blas`."""
    state, y = dict(arrays), measurements.y
    first = "mean" not in arrays
    method: Method = "sbl" if first else settings.method
    if isinstance(measurements, MatrixMeasurements) and measurements.matrix is not None:
        state["matrix"] = measurements.matrix.copy()
    with single_threaded_blas():
        for solver in _attempts(settings, state, measurements, method):
            prior = np.zeros(solver.size, bool) if method == "sbl" else arrays["support"]
            estimate = solver.estimate(y, prior, None) if first else _later_frame(settings, arrays, solver, prior)
            if estimate.nmse <= EXACT_NMSE or (estimate.underdetermined and arrays.get("doubt", True)):
                break  # Exact; or not sparse, and neither was the frame before.

    result = Result(
        image=estimate.image,
        std=np.sqrt(estimate.variances),
        support=support_codes(prior, estimate.support).reshape(solver.transform.padded_shape),
        method=method,
        support_size=int(estimate.support.sum()),
        iterations=estimate.rounds,
        converged=estimate.converged,
        estimated_nmse=estimate.nmse,
        noise_std=settings.noise_std or estimate.noise_std,
        warnings=frame_warnings(settings, len(y), first, estimate.underdetermined, estimate.nmse),
    )
    explained = max(0.0, 1 - estimate.unexplained / solver.level) if solver.level else 0.0
    state |= {
        "mean": estimate.mean,
        "support": estimate.support,
        "energy": carried_energy(arrays.get("energy"), estimate.mean, explained),
        "doubt": np.asarray(estimate.error * estimate.underdetermined),
        "first_row": solver.first_row,
    }
    return state, result


def _attempts(
    settings: Settings, arrays: Arrays, measurements: DenseMeasurements, method: Method
) -> Iterator[GaussianSolver | MatrixSolver]:
    """The ways to solve a frame, the cheaper first.

    Only a factorisation inverts a matrix that determines the image, or tells apart the wavelets that padding cuts.
    """
    y, pixels = measurements.y, settings.pixels
    if isinstance(measurements, MatrixMeasurements):
        yield MatrixSolver(settings, arrays["matrix"], y, method)
        return
    affordable = pixels <= limits.MAX_DENSE_PIXELS
    if pixels > FACTORISED_PIXELS and len(y) ** 2 * pixels > FACTORISED_WORK and not (affordable and len(y) >= pixels):
        solver = GaussianSolver(settings, measurements, method)
        yield solver
        if solver.size == pixels or not affordable:
            return
    yield MatrixSolver(settings, gaussian_matrix(measurements.seed, len(y), pixels), y, method)


def _later_frame(
    settings: Settings, arrays: Arrays, solver: GaussianSolver | MatrixSolver, prior: np.ndarray
) -> DenseEstimate:
    """With `prior: tracking` the unknown is the change, unless the frame itself proves easier to recover."""
    start = None if solver.method == "sbl" or not arrays["energy"].any() else arrays["energy"] + START_FLOOR
    last = arrays["mean"]
    innovation = solver.y - solver.forward(last)
    near = squared(innovation).mean() < solver.level
    # The same matrix cannot see the error that it left behind, and would take its own earlier guess for evidence.
    inherited = float(arrays["doubt"]) if near and np.array_equal(solver.first_row, arrays["first_row"]) else 0.0
    candidates = []
    if settings.prior == "tracking" and near:
        # Large coefficients change more than small ones, but far less than in proportion.
        change = solver.estimate(innovation, prior, None if start is None else np.sqrt(start) / np.sqrt(start).mean())
        image = solver.transform.inverse(last.reshape(solver.transform.padded_shape)) + change.image
        candidates.append(_with_error(replace(change, mean=last + change.mean, image=image), inherited))
    if not (candidates and candidates[0].nmse <= EXACT_NMSE):
        whole = solver.estimate(solver.y, prior, start)
        candidates.append(_with_error(whole, inherited * whole.underdetermined))
    return min(candidates, key=lambda estimate: estimate.error)


def _with_error(estimate: DenseEstimate, least: float) -> DenseEstimate:
    if estimate.error >= least:
        return estimate
    variances = estimate.variances + (least - estimate.error) / estimate.variances.size
    return replace(estimate, variances=variances, underdetermined=True)
