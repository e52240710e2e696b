"""The arrays that a frame is solved in. Each thread keeps its last set: fresh pages cost more than a round."""

import threading

from sblmri.kspace.loops.hierarchy import Plane
from sblmri.kspace.loops.lanes import aligned_zeros
from sblmri.kspace.planes import zero_planes
from sblmri.kspace.undecimated import FilterBank
from sblmri.settings import Settings

_kept = threading.local()


class Workspace:
    """Images are planes, and the arrays of cells are (plane, band, y, x). Nothing in them outlives a frame."""

    def __init__(self, shape: tuple[int, int], wavelet: str, levels: int) -> None:
        self.key = (shape, wavelet, levels)
        self.bank = FilterBank(shape, wavelet, levels)
        self.transforms = [self.bank.transform() for _ in range(2)]
        self.phase, self.prediction = zero_planes(shape), zero_planes(shape)
        images = self.target, self.point, self.mapped, self.mean, self.spare = [zero_planes(shape) for _ in range(5)]
        cells = self.carried, self.energies, self.gains = [aligned_zeros(2, *self.bank.cells) for _ in range(3)]
        self.planes = [Plane(*(array[half] for array in images + cells)) for half in range(2)]


def workspace(settings: Settings) -> Workspace:
    key = (settings.shape, settings.wavelet, settings.levels)
    if not hasattr(_kept, "space") or _kept.space.key != key:
        _kept.space = Workspace(*key)
    return _kept.space
