"""What one step returns."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from sblmri.data.settings import Method


class Support(IntEnum):
    """What became of a wavelet coefficient, given the prior support P."""

    NONE = 0
    KEPT = 1
    DROPPED = 2
    NEW = 3


@dataclass(frozen=True, eq=False)
class Result:
    """One reconstructed frame, in the input's units.

    `image` and `std` are (y, x); `std` is the root of E|pixel − mean|². `support` is a 2-D uint8 picture of
    `Support` codes, with the wavelet bands in the usual nested layout. `estimated_nmse` uses no reference.
    `phase_known` is false when the coil maps were estimated, which leaves the image's phase without a reference.
    `provisional` marks the first frames of a scan, which come before its sampling has been once through k-space.
    `draws` (draw, y, x) are plausible images, which refinement makes on request.
    """

    image: np.ndarray
    std: np.ndarray
    support: np.ndarray
    method: Method
    support_size: int
    iterations: int
    converged: bool
    estimated_nmse: float
    noise_std: float
    warnings: tuple[str, ...] = ()
    phase_known: bool = True
    provisional: bool = False
    draws: np.ndarray | None = None


def support_codes(prior: np.ndarray, found: np.ndarray) -> np.ndarray:
    """`Support` codes from two boolean arrays: the prior support and the support found."""
    return found.view(np.uint8) + 2 * (prior ^ found).view(np.uint8)
