"""A small positive definite matrix for each pixel, (coil, coil, y, x), solved for all pixels at once.

LAPACK, called for one pixel after another, takes several times as long.
"""

import numpy as np


class Factored:
    """H + shift · I = L D Lᴴ, with a unit lower triangle L."""

    def __init__(self, matrices: np.ndarray, shift: float) -> None:
        self._lower = lower = matrices.copy()
        self._scales = np.empty(matrices.shape[1:], np.float32)
        for k in range(len(lower)):
            # No pivot is below the shift, but for rounding.
            self._scales[k] = 1 / np.maximum(lower[k, k].real + shift, shift)
            conjugate = lower[k + 1 :, k].conj()
            lower[k + 1 :, k] *= self._scales[k]
            for row in range(k + 1, len(lower)):
                lower[row, k + 1 : row + 1] -= lower[row, k] * conjugate[: row - k]
        self._upper = lower.conj()
        self._scales *= shift

    def damped(self, vectors: np.ndarray) -> np.ndarray:
        """shift · (H + shift · I)⁻¹ times (coil, y, x) vectors: what lies in H's null space passes, the rest fades."""
        result = vectors.astype(np.complex64)
        for k in range(len(result) - 1):
            result[k + 1 :] -= self._lower[k + 1 :, k] * result[k]
        result *= self._scales
        for k in range(len(result) - 1, 0, -1):
            result[:k] -= self._upper[k, :k] * result[k]
        return result
