"""The arrays that a frame is solved in. A few sets are kept between frames: fresh pages cost more than a round."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sblmri.kspace.loops.hierarchy import Plane
from sblmri.kspace.loops.lanes import aligned_zeros
from sblmri.kspace.planes import zero_planes
from sblmri.kspace.undecimated import FilterBank
from sblmri.settings import Settings

MAX_KEPT = 4


class Workspace:
    """Images are planes, and the arrays of cells are (plane, band, y, x).

    Nothing in them outlives a frame, but a prediction may be made ahead of one, from the image `prepared_from`.
    """

    def __init__(self, shape: tuple[int, int], wavelet: str, levels: int) -> None:
        self.key = (shape, wavelet, levels)
        self.prepared_from: np.ndarray | None = None
        self.bank = FilterBank(shape, wavelet, levels)
        self.transforms = [self.bank.transform() for _ in range(2)]
        self.phase, self.prediction = zero_planes(shape), zero_planes(shape)
        images = self.target, self.point, self.mapped, self.mean, self.spare = [zero_planes(shape) for _ in range(5)]
        cells = self.carried, self.energies, self.gains = [aligned_zeros(2, *self.bank.cells) for _ in range(3)]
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
