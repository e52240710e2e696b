"""The FFT convention of the whole project: centred at N // 2, and orthonormal."""

import numpy as np
import scipy.fft


def to_kspace(image: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    return scipy.fft.fftshift(scipy.fft.fftn(scipy.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def to_image(kspace: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    return scipy.fft.fftshift(scipy.fft.ifftn(scipy.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)
