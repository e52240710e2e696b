"""An array as bytes, packed without loss by Blosc where that is worth its time."""

import math

import numpy as np
from numcodecs import blosc

SAMPLE_BYTES = 2**14
WORTH_IT_IN_A_HURRY = 0.5
"""The share to which a sample must shrink. Noise shrinks only to 0.87, for about a millisecond a megabyte."""

blosc.use_threads = False


def pack(array: np.ndarray, *, hurried: bool = False) -> np.ndarray:
    """The array's own bytes in C order, or fewer."""
    numbers = np.ascontiguousarray(array).reshape(-1).view(array.real.dtype)
    plain = numbers.view(np.uint8)
    if not 2**10 <= len(plain) <= blosc.MAX_BUFFERSIZE:
        return plain
    if hurried and len(plain) > 4 * SAMPLE_BYTES:
        sample = numbers[len(numbers) // 2 :][: SAMPLE_BYTES // numbers.itemsize]
        if len(_compressed(sample)) > WORTH_IT_IN_A_HURRY * SAMPLE_BYTES:
            return plain
    packed = _compressed(numbers)
    return packed if len(packed) < len(plain) else plain


def unpack(data: np.ndarray, dtype: np.dtype, shape: list[int]) -> np.ndarray:
    """A writable array, like the one that came in: compiled code treats a read-only one as another type."""
    if len(data) == math.prod(shape) * dtype.itemsize:
        return (data if data.flags.writeable else data.copy()).view(dtype).reshape(shape)
    array = np.empty(shape, dtype)
    blosc.decompress(data, array.reshape(-1).view(np.uint8))
    return array


def _compressed(numbers: np.ndarray) -> np.ndarray:
    """The bits are sorted by their place in a number, since only exponents and zeros have any pattern."""
    return np.frombuffer(blosc.compress(numbers, b"lz4", 5, blosc.BITSHUFFLE), np.uint8)
