"""A solved frame as a `Result`, in the input's units."""

import numpy as np

from sblmri.kspace.loops.cells import FOUND, IN_PRIOR
from sblmri.kspace.planes import inner
from sblmri.kspace.rounds import Problem
from sblmri.kspace.tracking import Estimate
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
    bank = problem.space.bank
    image = estimate.image * unshading
    std = np.sqrt(variance).repeat(2, axis=1).repeat(2, axis=0)[: bank.shape[0], : bank.shape[1]] * unshading
    error = inner(std, std)
    estimated_nmse = error / max(inner(image, image), error) if error else 1.0
    image *= np.float32(scale)
    std *= np.float32(scale)
    flags = _nested(bank, estimate.flags[0] | estimate.flags[1])
    found, prior = flags & FOUND > 0, flags & (0 if method == "sbl" else IN_PRIOR) > 0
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


def _nested(bank: FilterBank, cells: np.ndarray) -> np.ndarray:
    """The cells that one shift of the transform has, laid out like an orthonormal transform's coefficients."""
    cells, coarsest = cells[..., : bank.columns], 2 ** (bank.levels - 1)
    picture = cells[-1, ::coarsest, ::coarsest]
    for level in reversed(range(bank.levels)):
        along_x, along_y, diagonal = cells[3 * level : 3 * level + 3, :: 2**level, :: 2**level]
        upper = np.concatenate([picture[: len(diagonal), : diagonal.shape[1]], along_x], axis=1)
        picture = np.concatenate([upper, np.concatenate([along_y, diagonal], axis=1)])
    return picture[: bank.shape[0], : bank.shape[1]]
