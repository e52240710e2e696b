"""Coil compression: a few orthonormal combinations of the coils, which keep almost all of the signal.

Orthonormal rows leave white noise white, and the virtual coils' maps are the same combinations of the real ones, so
the model stays exact. Only the signal-to-noise ratio and the encoding that lay in the dropped combinations are lost.
"""

import numpy as np

NEGLIGIBLE_LOSS = (0.003, 0.05)
"""The share of a pixel's sensitivity that may always be dropped: on average, and anywhere in the object."""

SMALL_LOSS = (0.05, 0.2)
AMPLE_COILS = 6
"""A further third of the coils may go at a small loss, while this many remain for each set of maps."""


def compression_matrix(maps: np.ndarray, signal: np.ndarray | None = None, sets: int = 1) -> np.ndarray:
    """The complex64 (virtual coil, coil) matrix for (coil, y, x) maps; the identity if no coil can be spared.

    `signal` (y, x) is the object's energy, if known. Weak and strong parts count alike, and air does not count.
    """
    coils, height, width = maps.shape
    picked = np.s_[:: 1 + height // 64, :: 1 + width // 64]
    vectors = maps[:, *picked].reshape(coils, -1).astype(np.complex128)
    energy = np.sum(abs(vectors) ** 2, axis=0)
    if not energy.any():
        return np.eye(coils, dtype=np.complex64)
    signal = energy if signal is None else signal[picked].ravel()
    vectors *= np.sqrt(signal / (signal + 0.01 * signal.mean()) / np.where(energy > 0, energy, 1))
    matrix = np.linalg.eigh(vectors @ vectors.conj().T)[1].conj().T
    lost = np.cumsum(abs(matrix @ vectors) ** 2, axis=0)
    generous, lean = (
        np.count_nonzero((lost.sum(1) > mean * lost[-1].sum()) | (lost.max(1) > worst))
        for mean, worst in (NEGLIGIBLE_LOSS, SMALL_LOSS)
    )
    kept = max(lean, generous - generous // 3, min(generous, AMPLE_COILS * sets))
    return np.ascontiguousarray(matrix[::-1][:kept] if kept < coils else np.eye(coils), np.complex64)


def compress(matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """(coil, ...) k-space or maps as a new array (virtual coil, ...)."""
    return (matrix @ array.reshape(len(array), -1)).reshape(len(matrix), *array.shape[1:])
