"""The arrays that a frame is solved in. A few sets are kept between frames: fresh pages cost more than a round."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sblmri.data.settings import Settings
from sblmri.solvers.tracking.compiled.hierarchy import Plane
from sblmri.solvers.tracking.compiled.lanes import LANES, aligned_zeros
from sblmri.solvers.tracking.planes import padded
from sblmri.solvers.tracking.undecimated import FilterBank

MAX_KEPT = 4

BLOCK_PLANES = 48
"""Enough for a workspace at the default two levels."""

STAGGER = 21 * LANES
"""Arrays a power of two apart would compete for the same places in the cache."""


class _Blocks:
    """Cuts arrays from a few large allocations, since NumPy asks for huge pages only for those."""

    def __init__(self, block_size: int) -> None:
        self._block_size, self._rest = block_size, aligned_zeros(0)

    def zeros(self, *shape: int) -> np.ndarray:
        size = math.prod(shape)
        if size > len(self._rest):
            self._rest = aligned_zeros(max(size, self._block_size))
        array, self._rest = self._rest[:size], self._rest[padded(size) + STAGGER :]
        return array.reshape(shape)


class Workspace:
    """Images are planes, and the arrays of cells are (plane, band, y, x).

    Nothing in them outlives a frame, but a prediction may be made ahead of one, from the image `prepared_from`.
    """

    def __init__(self, shape: tuple[int, int], wavelet: str, levels: int) -> None:
        self.key = (shape, wavelet, levels)
        self.prepared_from: np.ndarray | None = None
        self.bank = FilterBank(shape, wavelet, levels)
        plane = shape[0], padded(shape[1])
        zeros = _Blocks(BLOCK_PLANES * math.prod(plane)).zeros
        self.transforms = [self.bank.transform(zeros) for _ in range(2)]
        self.phase, self.prediction = zeros(2, *plane), zeros(2, *plane)
        images = self.target, self.point, self.mapped, self.mean, self.spare = [zeros(2, *plane) for _ in range(5)]
        cells = self.carried, self.energies, self.gains = [zeros(2, *self.bank.cells) for _ in range(3)]
        self.planes = [Plane(*(array[half] for array in images + cells)) for half in range(2)]


_kept: list[Workspace] = []
_lock = threading.Lock()


@contextmanager
def workspace(settings: Settings) -> Iterator[Workspace]:
    """Borrow the latest set of this size, the likeliest to be in the cache. One that saw an error is dropped."""
    key = (settings.shape, settings.wavelet, settings.levels)
    with _lock:
        if space := next((space for space in reversed(_kept) if space.key == key), None):
            _kept.remove(space)
    space = space or Workspace(*key)
    yield space
    with _lock:
        _kept[:] = [*_kept, space][-MAX_KEPT:]
