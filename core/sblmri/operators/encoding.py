"""The encoding operators, written plainly: an image times each coil's map, then samples of its spectrum.

Images are (..., y, x). K-space has the layout of the measurements' own `kspace`, behind the same leading axes.
"""

from typing import Protocol

import numpy as np
import scipy.fft

from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace


class Encoding(Protocol):
    """A, Aᴴ and AᴴA. `maps` is (coil, y, x), and `samples` counts what is measured through each coil."""

    maps: np.ndarray
    samples: int

    def forward(self, images: np.ndarray) -> np.ndarray: ...

    def adjoint(self, kspace: np.ndarray) -> np.ndarray: ...

    def normal(self, images: np.ndarray) -> np.ndarray: ...


class CartesianEncoding:
    """The rows `lines` of the centred FFT, as (..., coil, row, x), and zero outside `mask` (y, x) if there is one."""

    def __init__(self, maps: np.ndarray, lines: np.ndarray, mask: np.ndarray | None = None) -> None:
        self.maps, self._lines = maps, lines
        self._measured = np.zeros((maps.shape[1], 1 if mask is None else maps.shape[2]), bool)
        self._measured[lines] = True if mask is None else mask[lines]
        self.samples = int(np.broadcast_to(self._measured, maps.shape[1:]).sum())

    def forward(self, images: np.ndarray) -> np.ndarray:
        rows = to_kspace(_through_coils(self.maps, images), (-2,))[..., self._lines, :]
        return to_kspace(rows, (-1,)) * self._measured[self._lines]

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        rows = to_image(kspace * self._measured[self._lines], (-1,))
        filled = np.zeros((*rows.shape[:-3], *self.maps.shape), rows.dtype)
        filled[..., self._lines, :] = rows
        return _combined(self.maps, to_image(filled, (-2,)))

    def normal(self, images: np.ndarray) -> np.ndarray:
        """Masking is a circular convolution, so it needs no centring; and whole lines need no transform along x."""
        axes = (-2,) if self._measured.shape[1] == 1 else (-2, -1)
        spectra = scipy.fft.fftn(_through_coils(self.maps, images), axes=axes, overwrite_x=True)
        spectra *= scipy.fft.ifftshift(self._measured)
        return _combined(self.maps, scipy.fft.ifftn(spectra, axes=axes, overwrite_x=True))


class NoncartesianEncoding:
    """The spectrum along `trajectory`, as complex64 (..., coil, sample). Samples beyond the image's band are zero."""

    def __init__(self, maps: np.ndarray, trajectory: np.ndarray) -> None:
        self.maps, self._trajectory = maps, trajectory
        self._shape = (maps.shape[1], maps.shape[2])
        self.samples = int(nufft.in_band(trajectory, self._shape).sum())

    def forward(self, images: np.ndarray) -> np.ndarray:
        return nufft.forward(_through_coils(self.maps, images), self._trajectory)

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        return _combined(self.maps, nufft.adjoint(kspace, self._trajectory, self._shape))

    def normal(self, images: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(images))


def encoding_of(measurements: KspaceMeasurements, maps: np.ndarray) -> Encoding:
    """The operator that measured this frame through `maps`."""
    if isinstance(measurements, CartesianMeasurements):
        return CartesianEncoding(maps, measurements.lines, measurements.mask)
    return NoncartesianEncoding(maps, measurements.trajectory)


def _through_coils(maps: np.ndarray, images: np.ndarray) -> np.ndarray:
    return maps * images[..., None, :, :]


def _combined(maps: np.ndarray, coil_images: np.ndarray) -> np.ndarray:
    return (maps.conj() * coil_images).sum(axis=-3)
