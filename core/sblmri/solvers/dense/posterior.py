"""The Gaussian posterior for fixed variances, by a Cholesky factor of the smaller of its two forms.

With B = A diag(√v), those are BBᴴ + σ²I (m×m, by Woodbury's identity) and BᴴB + σ²I (k×k). All the heavy work is
NumPy's matrix product, which releases the GIL; SciPy's LAPACK wrappers hold it, so they only see small blocks.
"""

import numpy as np
from scipy.linalg import lapack

from sblmri.data.errors import SolverError
from sblmri.solvers.hierarchy import column_energy

BLOCK = 96


class Posterior:
    """x given y = atomsᵀ x + w, with x_i ~ Normal(0, `prior`_i) and noise of variance `noise`.

    `atoms` (k, m) holds the columns of A as rows. `determined` is 1 − Φ_ii / v_i: from 0 where the prior alone fixes a
    coefficient to 1 where the data do. `spare` is m − Σ determined, the degrees of freedom left to the residual.
    The work is done in the precision of `atoms`.
    """

    def __init__(self, atoms: np.ndarray, y: np.ndarray, prior: np.ndarray, noise: float) -> None:
        self._root = np.sqrt(prior)
        scaled = atoms.T * self._root.astype(atoms.real.dtype)
        adjoint = scaled.conj().T
        self._wide = len(atoms) > len(y)
        gram = scaled @ adjoint if self._wide else adjoint @ scaled
        whitener, noise = _whitener(gram, noise)
        self.prior, self.noise = prior, noise
        if self._wide:
            self._factor = _lower_times(whitener, scaled)
            white = whitener @ y
            self.mean = self._root * (white.conj() @ self._factor).conj()
            self.residual = noise * (white.conj() @ whitener).conj()
            self.determined = column_energy(self._factor)
            self.variances = prior * np.maximum(1 - self.determined, np.finfo(atoms.dtype).eps)
            self.spare = noise * np.vdot(whitener, whitener).real
        else:
            self._factor = whitener
            weights = ((whitener @ (adjoint @ y)).conj() @ whitener).conj()
            self.mean = self._root * weights
            self.residual = y - scaled @ weights
            undetermined = noise * column_energy(whitener)
            self.determined = np.maximum(1 - undetermined, 0)
            self.variances = prior * undetermined
            self.spare = len(y) - len(atoms) + undetermined.sum()

    @property
    def rank(self) -> int:
        """How many independent measurements the fit uses. With no noise and nothing pruned, the matrix's rank."""
        return round(self.determined.sum())

    def covariance(self) -> tuple[np.ndarray | None, np.ndarray]:
        """(d, F) with Φ = diag(d) − Fᴴ F, or (None, F) with Φ = Fᴴ F."""
        if self._wide:
            return self.prior, self._factor * self._root
        return None, self._factor * (self._root * np.sqrt(self.noise))


def _whitener(gram: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """L⁻¹ for gram + noise · I, and that noise, which is raised where rounding has left the sum indefinite."""
    diagonal = gram.diagonal().copy()
    for _ in range(8):
        gram.flat[:: len(gram) + 1] = diagonal + noise
        try:
            return inverse_cholesky(gram), noise
        except np.linalg.LinAlgError:
            noise = max(100 * noise, float(np.finfo(gram.dtype).eps * diagonal.real.max()))
    raise SolverError("the matrix is too ill-conditioned for double precision")


def inverse_cholesky(gram: np.ndarray) -> np.ndarray:
    """L⁻¹, where gram = L Lᴴ, by halves."""
    size = len(gram)
    if size == 0:
        return gram
    if size <= BLOCK:
        factorise, invert = lapack.get_lapack_funcs(("potrf", "trtri"), dtype=gram.dtype)
        lower, failed = factorise(gram, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return invert(lower, lower=True, overwrite_c=True)[0]
    half = size // 2
    inverse = np.zeros(gram.shape, gram.dtype)
    inverse[:half, :half] = first = inverse_cholesky(gram[:half, :half])
    coupling = _lower_times(first, gram[:half, half:])
    adjoint = coupling.conj().T
    inverse[half:, half:] = second = inverse_cholesky(gram[half:, half:] - adjoint @ coupling)
    inverse[half:, :half] = -_lower_times(second, adjoint @ first)
    return inverse


def _lower_times(lower: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """lower @ matrix, skipping most of the zeros above the diagonal."""
    if len(lower) <= BLOCK:
        return lower @ matrix
    product = np.empty(matrix.shape, matrix.dtype)
    rows = max(BLOCK, len(lower) // 8)
    for start in range(0, len(lower), rows):
        stop = start + rows
        np.matmul(lower[start:stop, :stop], matrix[:stop], out=product[start:stop])
    return product
