"""A solved frame as a `Result`, in the input's units."""

import numpy as np

from sblmri.calibration import Coils
from sblmri.data.result import Result, support_codes
from sblmri.solvers.tracking.backend import inner
from sblmri.solvers.tracking.filter import FrameEstimate
from sblmri.solvers.tracking.observation import Context
from sblmri.solvers.tracking.parameters import Causes
from sblmri.solvers.tracking.uncertainty import Evidence, error_variance

HIGH_ERROR = 0.1
TOO_FEW = f"The estimated NMSE is above {HIGH_ERROR}: too few measurements for this frame's support, or too much noise."
LARGE_MISFIT = 0.01
CONTRADICTED = (
    "No image explains this frame to within its noise, so it may hold ghosts. The given coil maps do not fit."
)
UNEXPLAINED = "No image explains this frame to within its noise, so it may hold ghosts. The signal changed during it."
LARGE_UNSTEADINESS = 0.03
UNSTEADY = (
    "The signal's brightness or phase jumps between interleaves. One coil cannot tell that from ghosts, so the image "
    "may hold ghosts that its error estimate misses. A few central lines in every frame would prevent this."
)
PROVISIONAL = "Provisional: the samples so far do not cover k-space or its centre, so this image may be aliased."
FIRST_CYCLE = "This frame ends the first sampling cycle. If the body moved meanwhile, its error estimate is too low."
RESTARTED = "The data do not fit the frame before, so this frame was solved alone."


def report(estimate: FrameEstimate, coils: Coils) -> Result:
    observation, inferred, state = estimate.observation, estimate.inferred, estimate.state
    context, sensitivity = observation.context, observation.context.sensitivity
    settings, ratio = context.settings, state.unit / sensitivity.peak
    # Maps and k-space at opposite ends of their ranges give an image beyond single precision.
    scale = np.float32(ratio) if 1e-33 < ratio < 1e33 else np.float64(ratio)
    cells, misfit_share = error_variance(evidence_of(estimate, coils), _weights(estimate))
    image, (support, support_size) = one_image(inferred.shown * sensitivity.inverse_rss), _support(estimate)
    std = np.sqrt(cells).repeat(2, 2)[..., : settings.shape[1]].repeat(2, 1)[:, : settings.shape[0]]
    std = one_image(std * sensitivity.inverse_rss)
    error = inner(std, std)
    estimated_nmse = error / max(inner(image, image), error) if error else 1.0
    return Result(
        image=image * scale,
        std=std * scale,
        support=support,
        method="sbl" if estimate.is_alone else settings.method,
        support_size=support_size,
        iterations=inferred.mean.iterations,
        converged=observation.encoding.is_complete or inferred.mean.converged,
        estimated_nmse=estimated_nmse,
        noise_std=settings.noise_std or float(np.sqrt(2 * observation.noise) * state.unit),
        warnings=_warnings(estimate, coils, estimated_nmse, misfit_share),
    )


def _weights(estimate: FrameEstimate) -> Causes[float]:
    weights = estimate.error_weights
    if estimate.observation.encoding.on_grid:
        return weights
    residual, deficit, misfit = estimate.observation.context.parameters.calibration.off_grid_errors
    if estimate.is_alone:
        weights = weights._replace(residual=residual * weights.residual, deficit=deficit * weights.deficit)
    return weights._replace(misfit=misfit * weights.misfit)


def _warnings(estimate: FrameEstimate, coils: Coils, estimated_nmse: float, misfit_share: float) -> tuple[str, ...]:
    """Off the grid, every measured scan has some misfit, and the self-calibration speaks of one that is too large."""
    encoding = estimate.observation.encoding
    if encoding.on_grid and estimated_nmse * misfit_share > LARGE_MISFIT:
        return (UNEXPLAINED if coils.estimated or encoding.coils == 1 else CONTRADICTED,)
    if encoding.coils == 1 and estimate.state.unsteadiness > LARGE_UNSTEADINESS:
        return (UNSTEADY,)
    return (TOO_FEW,) if estimated_nmse > HIGH_ERROR else ()


def evidence_of(estimate: FrameEstimate, coils: Coils) -> Evidence:
    observation, inferred, state = estimate.observation, estimate.inferred, estimate.state
    given = observation.context.settings.noise_std
    noise = (coils.noise_variance if given is None else given**2) / state.unit**2 / 2
    return Evidence(observation, inferred, state, coils.unexplained, noise, coils.estimated)


def one_image(images: np.ndarray) -> np.ndarray:
    """Where the object folds: the root sum of squares of both sets' images, with the first one's phase."""
    if len(images) == 1:
        return images[0]
    first = images[0] + np.float32(1e-20)
    return first * (np.linalg.norm(images, axis=0) / abs(first))


def _support(estimate: FrameEstimate) -> tuple[np.ndarray, int]:
    """The picture of `Support` codes, and how many cells were found."""
    context, inferred, expected = estimate.observation.context, estimate.inferred, estimate.expected
    found = nested(context, inferred.energies > context.parameters.support_level * estimate.observation.noise)
    prior = np.zeros_like(found) if expected is None else nested(context, expected > 0)
    return support_codes(prior, found), int(np.count_nonzero(found))


def nested(context: Context, cells: np.ndarray) -> np.ndarray:
    """The cells that one shift of the transform has, laid out like an orthonormal transform's coefficients.

    Each is true if it is in any plane.
    """
    (height, width), levels = context.settings.shape, context.settings.levels
    cells, coarsest = np.logical_or.reduce(cells)[..., : (width + 1) // 2], 2 ** (levels - 1)
    picture = cells[-1, ::coarsest, ::coarsest]
    for level in reversed(range(levels)):
        along_x, along_y, diagonal = cells[3 * level : 3 * level + 3, :: 2**level, :: 2**level]
        upper = np.concatenate([picture[: len(diagonal), : diagonal.shape[1]], along_x], axis=1)
        picture = np.concatenate([upper, np.concatenate([along_y, diagonal], axis=1)])
    return picture[:height, :width]
