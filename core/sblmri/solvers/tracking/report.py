"""A solved frame as a `Result`, in the input's units."""

from typing import NamedTuple

import numpy as np

from sblmri.data.result import Result, Support, support_codes
from sblmri.data.settings import Method
from sblmri.solvers.tracking.compiled.cells import FOUND, IN_PRIOR
from sblmri.solvers.tracking.compiled.pixels import to_input_units
from sblmri.solvers.tracking.tracking import Estimate
from sblmri.solvers.tracking.undecimated import FilterBank

SETTLED = 0.5
"""A frame has converged when its last round moved it by less than this share of its estimated squared error."""

HIGH_ERROR = 0.1
TOO_FEW = f"The estimated NMSE is above {HIGH_ERROR}: too few measurements for this frame's support, or too much noise."


class Units(NamedTuple):
    """`unshading` (y, x) and `scale` lead from the solver's units to the input's, which `noise_std` is in."""

    unshading: np.ndarray
    scale: float
    noise_std: float


def report(
    estimate: Estimate, method: Method, variance: np.ndarray, support: np.ndarray, units: Units, is_complete: bool
) -> Result:
    """`variance` is per 2×2 block of pixels."""
    image, std = np.empty_like(estimate.image), np.empty_like(units.unshading)
    given = estimate.image.view(np.float32), np.sqrt(variance), units.unshading, np.float32(units.scale)
    signal, error = to_input_units(*given, image.view(np.float32), std)
    estimated_nmse = error / max(signal, error) if error else 1.0
    return Result(
        image=image,
        std=std,
        support=support,
        method=method,
        support_size=int(np.count_nonzero(support & (Support.KEPT & Support.NEW))),
        iterations=estimate.rounds,
        converged=bool(is_complete or estimate.moved < SETTLED * 4 * variance.sum()),
        estimated_nmse=estimated_nmse,
        noise_std=units.noise_std,
        warnings=(TOO_FEW,) if estimated_nmse > HIGH_ERROR else (),
    )


def support_picture(bank: FilterBank, estimate: Estimate, method: Method) -> np.ndarray:
    """A cell counts if it is in the support, or in P, on either plane."""
    flags = _nested(bank, estimate.flags[0] | estimate.flags[1])
    return support_codes(flags & (0 if method == "sbl" else IN_PRIOR) > 0, flags & FOUND > 0)


def _nested(bank: FilterBank, cells: np.ndarray) -> np.ndarray:
    """The cells that one shift of the transform has, laid out like an orthonormal transform's coefficients."""
    cells, coarsest = cells[..., : bank.columns], 2 ** (bank.levels - 1)
    picture = cells[-1, ::coarsest, ::coarsest]
    for level in reversed(range(bank.levels)):
        along_x, along_y, diagonal = cells[3 * level : 3 * level + 3, :: 2**level, :: 2**level]
        upper = np.concatenate([picture[: len(diagonal), : diagonal.shape[1]], along_x], axis=1)
        picture = np.concatenate([upper, np.concatenate([along_y, diagonal], axis=1)])
    return picture[: bank.shape[0], : bank.shape[1]]
