"""The shift-invariant wavelet transform: every shift of the orthonormal transform at once, for any image size."""

from collections.abc import Callable

import numpy as np
import pywt

from sblmri.solvers.tracking.compiled.filters import Transform
from sblmri.solvers.tracking.compiled.lanes import aligned_zeros
from sblmri.solvers.tracking.planes import padded


class FilterBank:
    """The bands of one image size, from the finest level's three details to the coarse image.

    `cells` is the shape (band, y, x) of one value per cell; of each row, the first `columns` lie in the image.
    `shares` is the part of white noise's energy that each band takes. `delays` (band, y or x) is how many pixels a
    coefficient's wavelet lies from the coefficient itself.
    """

    def __init__(self, shape: tuple[int, int], wavelet: str, levels: int) -> None:
        self.shape, self.levels = shape, levels
        self.cells = (3 * levels + 1, (shape[0] + 1) // 2, padded(shape[1]) // 2)
        self.columns = (shape[1] + 1) // 2
        filters = np.array(pywt.Wavelet(wavelet).filter_bank[:2]) / np.sqrt(2)
        # The loops are compiled for a filter length. Padded to a multiple of eight, most wavelets share the default's.
        self._filters = np.pad(filters, ((0, 0), (-filters.shape[1] % 8 // 2,) * 2))
        self._offsets = np.arange(self._filters.shape[1]) - self._filters.shape[1] // 2
        # A band is a path of low-pass (0) and high-pass (1) choices along each axis.
        paths = [([0] * level + [y], [0] * level + [x]) for level in range(levels) for y, x in ((0, 1), (1, 0), (1, 1))]
        paths.append(([0] * levels, [0] * levels))
        self.shares = np.array([0.25 ** len(y) for y, _ in paths], np.float32)
        centres = 2 * self._filters**2 @ self._offsets
        self.delays = np.array([[sum(2**i * centres[f] for i, f in enumerate(path)) for path in p] for p in paths])
        self._spectra = [np.array([self._spectrum(p[axis], n) for p in paths]) for axis, n in enumerate(shape)]

    def _spectrum(self, path: list[int], size: int) -> np.ndarray:
        """The centred power spectrum of a path along one axis, summing to one."""
        phases = 2j * np.pi * np.outer((np.arange(size) - size // 2) / size, self._offsets)
        power = np.prod([abs(np.exp(2**i * phases) @ self._filters[f]) ** 2 for i, f in enumerate(path)], axis=0)
        power += 1e-12  # A tiny image has no frequency at all in some bands.
        return (power / power.sum()).astype(np.float32)

    def band_means(self, spectrum: np.ndarray) -> np.ndarray:
        """Each band's weighted mean of a centred (y, x) or (y, 1) function of k-space."""
        along_y = self._spectra[0] @ spectrum
        return (along_y * self._spectra[1]).sum(axis=1)

    def transform(self, zeros: Callable[..., np.ndarray] = aligned_zeros) -> Transform:
        """The compiled loops' view of this bank, with room of its own."""
        (height, width), stride = self.shape, padded(self.shape[1])
        reach = np.array([[sign * 2**level * self._offsets for sign in (1, -1)] for level in range(self.levels)])
        low, high = (tuple(taps) for taps in self._filters.astype(np.float32))
        return Transform(
            width,
            low,
            high,
            rows=(np.arange(height)[:, None] + reach[:, :, None]) % height * stride,
            shares=self.shares,
            bands=zeros(len(self.shares), height, stride),
            spare=zeros(height, stride),
            lines=zeros(4, stride + 2 * padded(int(reach.max()))),
            pooled=zeros(self.cells[1] + 1, self.cells[2]),
        )
