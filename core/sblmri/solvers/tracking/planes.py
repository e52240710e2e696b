"""The solver's own layout of a complex image: float32 (real or imaginary, y, x), rows padded to whole `Lanes`."""

import numpy as np

from sblmri.solvers.tracking.compiled.lanes import LANES, aligned_zeros


def padded(width: int) -> int:
    return -(-width // LANES) * LANES


def zero_planes(shape: tuple[int, int]) -> np.ndarray:
    return aligned_zeros(2, shape[0], padded(shape[1]))


def to_planes(image: np.ndarray) -> np.ndarray:
    planes = zero_planes(image.shape)
    planes[0, :, : image.shape[1]] = image.real
    planes[1, :, : image.shape[1]] = image.imag
    return planes


def to_complex(planes: np.ndarray, width: int) -> np.ndarray:
    image = np.empty((planes.shape[1], width), np.complex64)
    image.real, image.imag = planes[:, :, :width]
    return image


def to_strips(stack: np.ndarray) -> np.ndarray:
    """Complex (coil, y, x) as float32 (strip, coil, y, real or imaginary, lane), a strip being `LANES` columns."""
    coils, height, width = stack.shape
    if width % LANES:
        stack = np.pad(stack, ((0, 0), (0, 0), (0, padded(width) - width)))
    parts = stack.reshape(coils, height, -1, LANES).transpose(2, 0, 1, 3)
    strips = aligned_zeros(len(parts), coils, height, 2, LANES)
    strips[..., 0, :], strips[..., 1, :] = parts.real, parts.imag
    return strips


def from_strips(strips: np.ndarray, width: int) -> np.ndarray:
    count, coils, height = strips.shape[:3]
    stack = np.empty((coils, height, count, LANES), np.complex64)
    stack.real, stack.imag = strips.transpose(3, 1, 2, 0, 4)
    return stack.reshape(coils, height, -1)[..., :width]


def inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second).real)
