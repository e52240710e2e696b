"""Fields of coil vectors, (coil, y, x), on the coarse grid where maps are found. Its corners are the image's."""

from functools import lru_cache

import numpy as np

from sblmri.calibration.parameters import CalibrationParameters
from sblmri.operators.nufft import Shape


def positions_of(shape: Shape, parameters: CalibrationParameters) -> list[np.ndarray]:
    """The grid's y and x, in fields of view from the image's centre."""
    return [(np.linspace(0, size - 1, min(size, parameters.coarse_side)) - size // 2) / size for size in shape]


def waves(positions: np.ndarray, count: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(positions, np.arange(count) - count // 2)).astype(np.complex64)


def blurred_images(block: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """A block's coil images, under a window as wide as its measured part is along each axis."""
    known, transforms = block.any(axis=0), []
    for axis, count in enumerate(known.shape):
        reach = known.sum(axis).max() / 2 + 1
        window = np.exp(-2 * ((np.arange(count) - count // 2) / reach) ** 2)
        transforms.append(waves(positions[axis], count) * window.clip(1e-5).astype(np.float32))
    return transforms[0] @ block @ transforms[1].T


def peak_of(array: np.ndarray) -> float:
    """The largest real or imaginary part in size, and never so small that single precision cannot divide by it."""
    parts = np.ascontiguousarray(array).view(array.real.dtype)
    return max(float(parts.max()), -float(parts.min()), 1e-37)


def known_in(blocks: np.ndarray) -> np.ndarray:
    """Where (..., coil, y, x) is not zero in every coil."""
    parts = (np.ascontiguousarray(blocks).view(blocks.real.dtype) != 0).any(axis=-3)
    return parts[..., ::2] | parts[..., 1::2]


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left.conj() * right).sum(axis=0)


def energy_of(maps: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(maps).view(maps.real.dtype)
    squares = np.einsum("cyx,cyx->yx", parts, parts)
    return squares[:, ::2] + squares[:, 1::2]


def unit(maps: np.ndarray) -> np.ndarray:
    return maps * (1 / np.sqrt(np.maximum(energy_of(maps), np.finfo(maps.dtype).tiny)))


def orthogonal_to(maps: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """What is left of `vectors` beside unit `maps`."""
    return vectors - maps * inner(maps, vectors)


def smooth(array: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur of (..., y, x) that does not wrap round, with a faint tail that reaches everywhere."""
    is_complex, dtype = np.iscomplexobj(array), array.real.dtype
    down, across = _blur_matrix(array.shape[-2], width, dtype), _blur_matrix(array.shape[-1], width, dtype, is_complex)
    rows = np.ascontiguousarray(array).view(dtype).reshape(-1, len(across)) @ across
    return (down @ rows.reshape(*array.shape[:-1], -1)).view(array.dtype)


def in_phase_with(maps: np.ndarray, earlier: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    """Turn each pixel's phase to that of earlier maps, so that the image's phase keeps its meaning.

    Where the two disagree by more than a phase, the turn is filled in from the neighbourhood.
    """
    overlap = inner(earlier, maps).astype(np.complex128)
    overlap *= abs(overlap) ** 16
    return maps * np.exp(-1j * np.angle(overlap + 0.02 * smooth(overlap, parameters.phase_width))).astype(np.complex64)


def interpolate(array: np.ndarray, shape: Shape, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Single-precision (..., y, x) at the image's size, or some of its columns."""
    down, across = map(_cubic_matrix, array.shape[-2:], shape)
    rows = (array.reshape(-1, array.shape[-1]) @ across[columns].T).reshape(*array.shape[:-1], -1)
    return (down @ rows.view(rows.real.dtype)).view(rows.dtype)


@lru_cache(32)
def _blur_matrix(size: int, width: float, dtype: np.dtype, is_complex: bool = False) -> np.ndarray:
    """Symmetric. For complex rows it is twice as large, and takes their real and imaginary parts in turn."""
    matrix = np.exp(-0.5 * (np.subtract.outer(*[np.arange(size)] * 2) / max(width * size, 0.5)) ** 2) + 1e-9
    return np.kron(matrix / matrix.sum(1).max(), np.eye(1 + is_complex)).astype(dtype)


@lru_cache(16)
def _cubic_matrix(coarse: int, fine: int) -> np.ndarray:
    """(fine, coarse) weights of the cubic through the four nearest points, between grids that share their ends."""
    if coarse == fine:
        return np.eye(fine, dtype=np.float32)
    position = np.linspace(0, coarse - 1, fine)
    first = np.clip(position.astype(int) - 1, 0, coarse - 4)
    matrix = np.zeros((fine, coarse), np.float32)
    for tap in range(4):
        factors = [(position - first - other) / (tap - other) for other in range(4) if other != tap]
        matrix[np.arange(fine), first + tap] = np.prod(factors, axis=0)
    return matrix
