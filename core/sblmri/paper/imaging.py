"""The problems of experiments 6 and 7: sparsified images, measured by Gaussian matrices."""

from collections.abc import Iterable

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import GaussianMeasurements, gaussian_matrix
from sblmri.data.scoring import nmse
from sblmri.data.settings import Settings
from sblmri.operators.wavelets import WaveletTransform, sparsify
from sblmri.paper.baselines import basis_pursuit
from sblmri.paper.trials import Trial, guess_support
from sblmri.simulation.undersampling import shrink
from sblmri.solvers.step import State, step

SHAPE = (32, 32)
SINGLE_IMAGE_FRACTION = 0.55
WRONG_SHARE = 0.4


def prepare(images: Iterable[np.ndarray]) -> np.ndarray:
    """Magnitude images (frame, y, x), shrunk to 32×32 and sparsified."""
    prepared = [sparsify(shrink(abs(image) if np.iscomplexobj(image) else image * 1.0, SHAPE)) for image in images]
    if not prepared:
        raise InvalidInputError("images", "at least one frame", "none")
    for index, image in enumerate(prepared):
        if not (np.isfinite(image).all() and image.any()):
            raise InvalidInputError("images", "finite frames that are not blank", f"another kind at frame {index}")
    return np.array(prepared, np.float64)


def image_trial(rng: np.random.Generator, image: np.ndarray, right_share: float) -> Trial:
    """m = 0.55n. Of the support's size |T|, P holds `right_share` |T| right places and 0.4 |T| wrong ones."""
    transform = WaveletTransform(image.shape)
    x = transform.forward(image).ravel()
    support = _support(x)
    matrix = _on_coefficients(transform, rng.standard_normal((round(SINGLE_IMAGE_FRACTION * x.size), x.size)))
    count = support.sum()
    return Trial(matrix, x, guess_support(rng, support, round(right_share * count), round(WRONG_SHARE * count)))


def sequence_errors(images: np.ndarray, seeds: list[int], method: str) -> list[float | None]:
    """Each frame's NMSE. Every method starts from plain SBL at m₀ = 0.6n, and goes on by itself at m = 0.3n."""
    shape = (images.shape[1], images.shape[2])
    settings = Settings(shape, method="sbl" if method in ("bp", "mbp") else method)  # type: ignore[arg-type]
    state, transform, errors = State(settings), WaveletTransform(shape), []
    for index, (image, seed) in enumerate(zip(images, seeds, strict=True)):
        matrix = gaussian_matrix(seed, settings.advised_measurements[min(index, 1)], image.size)
        y = matrix @ image.ravel()
        if index == 0 or method == settings.method:
            state, result = step(state, GaussianMeasurements(y, seed))
            estimate = result.image
        else:
            free = _support(transform.forward(estimate).ravel()) & (method == "mbp")
            estimate = transform.inverse(basis_pursuit(_on_coefficients(transform, matrix), y, free).reshape(shape))
        errors.append(nmse(estimate, image))
    return errors


def _on_coefficients(transform: WaveletTransform, matrix: np.ndarray) -> np.ndarray:
    return transform.forward(matrix.reshape(-1, *transform.shape)).reshape(matrix.shape)


def _support(coefficients: np.ndarray) -> np.ndarray:
    """What is not zero but for rounding."""
    return abs(coefficients) > 1e-6 * abs(coefficients).max()
