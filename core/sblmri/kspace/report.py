"""A solved frame as a `Result`, in the input's units."""

import numpy as np

from sblmri.kspace.planes import inner
from sblmri.kspace.rounds import Problem
from sblmri.kspace.tracking import SUPPORT_LEVEL, Estimate
from sblmri.kspace.undecimated import FilterBank
from sblmri.result import Result, support_codes
from sblmri.settings import Method

SETTLED = 0.5
"""A frame has converged when its last round moved it by less than this share of its estimated squared error."""

HIGH_ERROR = 0.1
TOO_FEW = f"The estimated NMSE is above {HIGH_ERROR}: too few measurements for this frame's support, or too much noise."


def report(
    problem: Problem,
    estimate: Estimate,
    method: Method,
    variance: np.ndarray,
    unshading: np.ndarray,
    scale: float,
    noise_std: float,
) -> Result:
    """`variance` is per 2×2 block of pixels. `unshading` and `scale` lead from the solver's units to the input's."""
    bank, threshold = problem.space.bank, SUPPORT_LEVEL * problem.noise
    image = estimate.image * unshading
    std = np.sqrt(variance).repeat(2, axis=1).repeat(2, axis=0)[: bank.shape[0], : bank.shape[1]] * unshading
    error = inner(std, std)
    estimated_nmse = error / max(inner(image, image), error) if error else 1.0
    image *= np.float32(scale)
    std *= np.float32(scale)
    found = _nested_support(bank, estimate.energies, threshold)
    prior = np.zeros_like(found) if method == "sbl" else _nested_support(bank, problem.space.carried, threshold)
    return Result(
        image=image,
        std=std,
        support=support_codes(prior, found),
        method=method,
        support_size=int(np.count_nonzero(found)),
        iterations=estimate.rounds,
        converged=bool(problem.operator.is_complete or estimate.moved < SETTLED * 4 * variance.sum()),
        estimated_nmse=estimated_nmse,
        noise_std=noise_std,
        warnings=(TOO_FEW,) if estimated_nmse > HIGH_ERROR else (),
    )


def _nested_support(bank: FilterBank, energies: np.ndarray, threshold: float) -> np.ndarray:
    """Where either plane's energy exceeds `threshold`, for one shift of the transform, in the nested layout."""
    above = energies[..., : bank.columns] > threshold
    bands = [band[:: 2**level, :: 2**level] for band, level in zip(above[0] | above[1], _levels(bank), strict=True)]
    picture = bands[-1]
    for level in reversed(range(bank.levels)):
        along_x, along_y, diagonal = bands[3 * level : 3 * level + 3]
        height, width = diagonal.shape
        picture = np.block([[picture[:height, :width], along_x], [along_y, diagonal]])
    return picture[: bank.shape[0], : bank.shape[1]]


def _levels(bank: FilterBank) -> list[int]:
    return [min(band // 3, bank.levels - 1) for band in range(len(bank.shares))]
