"""The shift-invariant (undecimated) wavelet transform W, with periodic edges, for any image size. WᵀW = I."""

from functools import cached_property

import numpy as np
import pywt
import scipy.fft


class UndecimatedWavelets:
    """Between real images (..., y, x) and coefficients (..., band, y, x).

    The bands run from the finest level's three details (along x, along y, diagonal) to the coarse image. `shares` is
    the part of white noise's energy that each takes. Tap t of the low-pass filter `low` reads the pixel `offsets[t]`
    away, which centres a coefficient on what it describes. The high-pass filter is `low` with alternating signs: the
    wavelet's own, mirrored. So the two are the sum and the difference of the same two halves, at half the work.
    """

    def __init__(self, shape: tuple[int, int], wavelet: str = "db4", levels: int = 2) -> None:
        self.shape, self.levels = shape, levels
        low = np.array(pywt.Wavelet(wavelet).dec_lo) / np.sqrt(2)
        self.low = np.pad(low, -len(low) % 8 // 2)  # Most wavelets then share the code compiled for eight taps.
        taps = np.arange(len(self.low))
        self.offsets = taps - round(2 * self.low**2 @ taps)
        self._filters = np.stack([self.low, self.low * (-1) ** taps])
        # A band is a path of low-pass (0) and high-pass (1) choices along each axis.
        details = [([0] * n + [y], [0] * n + [x]) for n in range(levels) for y, x in ((0, 1), (1, 0), (1, 1))]
        self._paths = [*details, ([0] * levels, [0] * levels)]
        self.shares = np.array([0.25 ** len(y) for y, _ in self._paths], np.float32)
        self._powers: dict[tuple[int, int], np.ndarray] = {}

    def forward(self, images: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(scipy.fft.rfft2(images)[..., None, :, :] * self._responses, self.shape)

    def adjoint(self, coefficients: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2((scipy.fft.rfft2(coefficients) * self._responses.conj()).sum(axis=-3), self.shape)

    def band_means(self, spectrum: np.ndarray) -> np.ndarray:
        """Each band's weighted mean of a centred (y, x) or (y, 1) function of k-space."""
        return (self._power(0, spectrum.shape[0]) @ spectrum * self._power(1, spectrum.shape[1])).sum(axis=1)

    @cached_property
    def _responses(self) -> np.ndarray:
        along_y, along_x = self._along(0, np.fft.fftfreq(self.shape[0])), self._along(1, np.fft.rfftfreq(self.shape[1]))
        return (along_y[:, :, None] * along_x[:, None]).astype(np.complex64)

    def _along(self, axis: int, frequencies: np.ndarray) -> np.ndarray:
        """(band, frequency): the response along one axis."""
        turns = 2j * np.pi * np.outer(frequencies, self.offsets)
        steps = [self._filters @ np.exp(2**level * turns).T for level in range(self.levels)]
        return np.array([np.prod([steps[n][f] for n, f in enumerate(path[axis])], axis=0) for path in self._paths])

    def _power(self, axis: int, size: int) -> np.ndarray:
        if (axis, size) not in self._powers:
            # A tiny image has no frequency at all in some bands.
            power = abs(self._along(axis, (np.arange(size) - size // 2) / size)) ** 2 + 1e-12
            self._powers[axis, size] = (power / power.sum(axis=1, keepdims=True)).astype(np.float32)
        return self._powers[axis, size]
