"""The orthonormal, periodized 2-D wavelet transform, for images of any size."""

from functools import lru_cache

import numpy as np
import pywt

SPARSIFIED_ENERGY = 0.99

LONGEST_MATRIX_AXIS = 128
"""Up to this length a matrix product filters an axis faster than PyWavelets' convolution does."""


class WaveletTransform:
    """Between images (..., y, x) and coefficients (..., *padded_shape), in the nested layout: coarsest band top left.

    An image is padded with zeros, below and to the right, to a multiple of 2**levels. So `inverse`, which crops, is
    both the adjoint and the left inverse of `forward`, and the two are unitary where nothing is padded. An axis
    shorter than 2**levels is halved only as often as it can be. Single precision and complex values are kept.
    """

    def __init__(self, shape: tuple[int, ...], wavelet: str = "db4", levels: int = 2) -> None:
        height, width = shape
        self.shape = (height, width)
        self.wavelet = wavelet
        depth_y, depth_x = (min(levels, int(side).bit_length() - 1) for side in shape)
        self.padded_shape = (height + -height % 2**depth_y, width + -width % 2**depth_x)
        rows, columns = self.padded_shape
        self._passes = [
            (np.s_[..., : rows >> min(level, depth_y), : columns >> min(level, depth_x)], axis)
            for level in range(levels)
            for axis, depth in ((-2, depth_y), (-1, depth_x))
            if level < depth
        ]

    def forward(self, image: np.ndarray) -> np.ndarray:
        coefficients = np.zeros((*image.shape[:-2], *self.padded_shape), _floating(image))
        self._crop(coefficients)[...] = image
        for band, axis in self._passes:
            coefficients[band] = _split(coefficients[band], self.wavelet, axis)
        return coefficients

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        image = coefficients.astype(_floating(coefficients), order="C")
        for band, axis in reversed(self._passes):
            image[band] = _merge(image[band], self.wavelet, axis)
        return np.ascontiguousarray(self._crop(image))

    def _crop(self, padded: np.ndarray) -> np.ndarray:
        return padded[..., : self.shape[0], : self.shape[1]]


def sparsify(image: np.ndarray, wavelet: str = "db4", levels: int = 2, energy: float = SPARSIFIED_ENERGY) -> np.ndarray:
    """Each image of (..., y, x), rebuilt from the fewest wavelet coefficients that hold `energy` of its energy."""
    transform = WaveletTransform(image.shape[-2:], wavelet, levels)
    coefficients = transform.forward(image)
    for index in np.ndindex(image.shape[:-2]):
        coefficients[index] *= largest_holding(coefficients[index], energy)
    return transform.inverse(coefficients)


def largest_holding(coefficients: np.ndarray, energy: float) -> np.ndarray:
    """A mask of the fewest coefficients that hold the share `energy` of the sum of squares."""
    squares = np.square(abs(coefficients), dtype=np.float64).ravel()
    order = np.argsort(-squares, kind="stable")
    held = np.cumsum(squares[order])
    mask = np.zeros(squares.size, bool)
    mask[order[: np.searchsorted(held, energy * held[-1]) + 1]] = held[-1] > 0
    return mask.reshape(coefficients.shape)


def _floating(array: np.ndarray) -> np.dtype:
    return np.result_type(array, np.float32) if array.dtype.kind in "fc" else np.dtype(np.float64)


def _split(band: np.ndarray, wavelet: str, axis: int) -> np.ndarray:
    if band.shape[axis] > LONGEST_MATRIX_AXIS:
        return np.concatenate(pywt.dwt(band, wavelet, "periodization", axis), axis)
    return _apply(_analysis_matrix(wavelet, band.shape[axis]), band, axis)


def _merge(band: np.ndarray, wavelet: str, axis: int) -> np.ndarray:
    if band.shape[axis] > LONGEST_MATRIX_AXIS:
        low, high = np.split(band, 2, axis)
        return pywt.idwt(low, high, wavelet, "periodization", axis)
    return _apply(_analysis_matrix(wavelet, band.shape[axis]).T, band, axis)


def _apply(matrix: np.ndarray, band: np.ndarray, axis: int) -> np.ndarray:
    matrix = matrix.astype(band.dtype, copy=False)
    return matrix @ band if axis == -2 else band @ np.ascontiguousarray(matrix.T)


@lru_cache(maxsize=64)
def _analysis_matrix(wavelet: str, length: int) -> np.ndarray:
    return np.concatenate(pywt.dwt(np.eye(length), wavelet, "periodization", axis=0))
