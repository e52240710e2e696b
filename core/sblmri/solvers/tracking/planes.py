"""The solver's layout of complex images: float32 *planes* (plane, y, x).

Each set of coil maps has one image, and each image a real and an imaginary plane. Rows are padded with zeros to a
multiple of `LANES`. Variances are kept for *cells* of 2×2 wavelet coefficients, as (plane, band, y, x).
"""

import math
from ctypes import addressof, c_char

import numpy as np

LANES = 16


def padded(width: int) -> int:
    return -(-width // LANES) * LANES


def aligned_empty(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    size = math.prod(shape)
    memory = np.empty(size + LANES, np.float32)
    start = -addressof(c_char.from_buffer(memory.data)) // 4 % LANES
    return memory[start : start + size].reshape(shape)


def to_planes(images: np.ndarray) -> np.ndarray:
    """From complex (set, y, x)."""
    sets, height, width = images.shape
    planes = aligned_empty(2 * sets, height, padded(width))
    planes[..., width:] = 0
    planes[0::2, :, :width], planes[1::2, :, :width] = images.real, images.imag
    return planes


def to_complex(planes: np.ndarray, width: int) -> np.ndarray:
    images = np.empty((len(planes) // 2, planes.shape[1], width), np.complex64)
    images.real, images.imag = planes[0::2, :, :width], planes[1::2, :, :width]
    return images


def inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real)


def complex_inner(first: np.ndarray, second: np.ndarray) -> complex:
    """The inner product of two planes as the complex images that they stand for."""
    crossed = sum(inner(first[p], second[p + 1]) - inner(first[p + 1], second[p]) for p in range(0, len(first), 2))
    return complex(inner(first, second), crossed)


def turned(planes: np.ndarray, turn: complex) -> np.ndarray:
    """Planes times a complex number."""
    matrix = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]], np.float32)
    return (matrix @ planes.reshape(len(planes) // 2, 2, -1)).reshape(planes.shape)
