"""A second set of maps, for an object that folds into the field of view (soft SENSE, Uecker et al. 2014).

Where two parts of the body share a pixel, H(r) has two small eigenvalues. Any basis of their plane would do, so the
smoothest is taken: its vectors do not swap where the eigenvalues cross.

Ghosts of motion also give a second small eigenvalue. So the second set is only a candidate, which `fold_evidence`
judges.
"""

from typing import NamedTuple

import numpy as np

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration.maps import first_guess
from sblmri.calibration.pixel_matrices import Factored
from sblmri.operators.nufft import Shape

SMALL_EIGENVALUE = 0.03
"""Of H, whose eigenvalues run from 0 to 1. Below it, differences between eigenvalues count for little."""

MIN_SHARE = 3e-4
"""The share of the signal for which a second image is worth its cost."""

MIN_SIDE = 24
"""In an image with fewer pixels a side, ESPIRiT cannot tell two sets from one that varies quickly."""

FAINTEST = 0.003
"""The second set covers the pixels with this share of its brightest one's energy, and a margin round them."""

_SMOOTHING_STEPS = 8
_MARGIN_WIDTH = 0.03
_BLUR_CELLS = 3
_NOISE_MARGIN = 10
_LEAST_CONTRAST = 20
"""A block whose peak has less energy than this, over its median, is mostly noise."""


class TwoSets(NamedTuple):
    """Unit, orthogonal maps on the coarse grid. The rest is of the second: its `extent` from 0 to 1, its energy, and
    the share of all energy that it holds, everywhere and where no blur reaches across an edge. `lines` counts the
    rows of k-space that it was found from.
    """

    first: np.ndarray
    second: np.ndarray
    extent: np.ndarray
    signal: np.ndarray
    share: float = 0
    inner_share: float = 0
    lines: int = 0


def can_show_a_fold(block: np.ndarray) -> bool:
    """A calibration block of one virtual coil cannot, nor one that is mostly noise."""
    energy = grid.energy_of(block)
    return len(block) > 1 and bool(energy.max() >= _LEAST_CONTRAST * np.median(energy[block.any(axis=0)]))


def candidate(
    matrices: np.ndarray, guess: np.ndarray, block: np.ndarray, positions: list[np.ndarray]
) -> TwoSets | None:
    """Two sets from H, a first guess and a calibration block. None if the second would hold next to nothing."""
    known, images = block.any(axis=0), grid.blurred_images(block, positions)
    damped, first = Factored(matrices, SMALL_EIGENVALUE).damped, guess
    for _ in range(_SMOOTHING_STEPS):
        first = grid.unit(damped(grid.smooth(first, grid.PHASE_WIDTH)))
    first = grid.unit(damped(damped(damped(first))))
    rest = damped(grid.orthogonal_to(first, images))
    total = grid.energy_of(images).sum()
    if grid.energy_of(rest).sum() < MIN_SHARE * total:
        return None
    second = first_guess(rest, positions)
    for _ in range(4):
        second = grid.unit(grid.orthogonal_to(first, damped(grid.orthogonal_to(first, second))))
    spare = grid.orthogonal_to(first, images)
    spare = grid.orthogonal_to(second, spare) if len(guess) > 2 else spare  # Two coils have none but the second set.
    noise = np.median(grid.energy_of(spare)) / max(len(guess) - 2, 1)
    signal = (abs(grid.inner(second, rest)) ** 2 - _NOISE_MARGIN * noise).clip(0)
    if signal.sum() <= MIN_SHARE * total:
        return None
    bright = (signal > FAINTEST * signal.max()).astype(np.float32)
    extent = np.clip(10 * grid.smooth(bright, _MARGIN_WIDTH) - 0.2, 0, 1)
    inside = [abs(position) < 0.5 - _BLUR_CELLS / known.sum(axis).max() for axis, position in enumerate(positions)]
    shares = signal.sum() / total, signal[np.ix_(*inside)].sum() / total
    return TwoSets(first, second, extent, signal, *shares, lines=int(known.sum(axis=0).max()))


def at_full_size(
    first: np.ndarray, second: np.ndarray, extent: np.ndarray, shape: Shape, columns: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The second set beside `first`, which is at full size already and of unit norm."""
    fade = np.clip(1.2 * grid.interpolate(extent, shape, columns) - 0.1, 0, 1)
    return grid.unit(grid.orthogonal_to(first, grid.interpolate(second, shape, columns))) * fade
