"""The null space of ESPIRiT's calibration matrix, whose rows are patches of neighbouring k-space samples.

With G the Gram matrix of all fully measured patches, ESPIRiT (Uecker et al. 2014) cuts G's spectrum at a fixed
threshold. Here the cut is soft and sits at the noise level δ, so that signal counts for as long as it exceeds noise:

    N = δ (G + δ I)⁻¹

N is close to the identity on the null space and close to zero on the signal's.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sblmri.calibration.residual import peak_of
from sblmri.calibration.stages import Stages

KERNEL_SIDES = (4, 3, 2)
MAX_CALIBRATED_COILS = 24

_ALWAYS_CALIBRATED_COILS = 8
_NEGLIGIBLE_SHARE = 1e-4
_PATCHES_PER_TAP = 2.5
_NOISE_QUANTILE = 0.25
_NOISE_RANGE = (3e-7, 1e-4)
"""Bounds on δ over G's largest eigenvalue, for data without noise and for data that leave G no null space."""
_TESTED_PATCHES = 32


class NullSpace(NamedTuple):
    """`projector` is N, over (y, x, virtual coil) of a patch; `basis` is (virtual coil, coil); `noise` is an amplitude.

    `noise` is the root of the energy that N passes from a patch of noise alone.
    """

    basis: np.ndarray
    projector: np.ndarray
    noise: np.ndarray

    @property
    def side(self) -> int:
        return round((len(self.projector) / len(self.basis)) ** 0.5)


def count_patches(blocks: np.ndarray, side: int) -> int:
    return len(_patch_corners(known_in(blocks), side)[0])


def kernel_side(blocks: np.ndarray) -> int:
    """The widest kernel for which (block, coil, y, x) has enough patches; one if there is none."""
    return next((side for side in KERNEL_SIDES if count_patches(blocks, side) >= _PATCHES_PER_TAP * side**2), 1)


def find_null_space(blocks: np.ndarray) -> Stages[NullSpace]:
    peak = peak_of(blocks)
    blocks = blocks * (1 / peak)
    basis, side = _signal_basis(blocks), kernel_side(blocks)
    patches = _patches(blocks, _patch_corners(known_in(blocks), side), side, basis)
    gram = scipy.linalg.blas.zherk(1, patches.T.astype(np.complex128), lower=1)
    yield
    energies = np.linalg.eigvalsh(gram)
    spanned = energies[-min(patches.shape) :]
    noise = np.clip(np.quantile(spanned, _NOISE_QUANTILE), *(energies[-1] * bound for bound in _NOISE_RANGE))
    yield
    factor, _ = scipy.linalg.lapack.zpotrf(gram / noise + np.eye(len(gram)), lower=1)
    lower = np.tril(scipy.linalg.lapack.zpotri(factor, lower=1)[0]).astype(np.complex64)
    level = peak * np.sqrt(noise * len(gram) / max(patches.shape))
    return NullSpace(basis, np.ascontiguousarray(lower + np.tril(lower, -1).conj().T), np.asarray(level))


def violation(null_space: NullSpace, block: np.ndarray) -> tuple[float, float]:
    """The energy that a new block has in the null space: over that of noise, and over the block's own."""
    known, side = known_in(block[None]), null_space.side
    corners = _patch_corners(known, side)
    if not len(corners[0]):
        return 0.0, 0.0
    peak, stride = peak_of(block), len(corners[0]) // _TESTED_PATCHES | 1
    block = block * (1 / peak)
    broken = _patches(block[None], tuple(c[::stride] for c in corners), side, null_space.basis) @ null_space.projector.T
    energy = float(np.vdot(broken, broken).real) / len(broken)
    typical = float(np.vdot(block, block).real) * side**2 / np.count_nonzero(known)
    return energy / (float(null_space.noise) / peak) ** 2, energy / typical


def known_in(blocks: np.ndarray) -> np.ndarray:
    """Where (..., coil, y, x) is not zero in every coil."""
    parts = (np.ascontiguousarray(blocks).view(blocks.real.dtype) != 0).any(axis=-3)
    return parts[..., ::2] | parts[..., 1::2]


def _patch_corners(known: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
    """The (block, y, x) of every fully measured patch."""
    for _ in range(side - 1):
        known = known[:, 1:] & known[:, :-1]
        known = known[:, :, 1:] & known[:, :, :-1]
    return np.nonzero(known)


def _patches(blocks: np.ndarray, corners: tuple[np.ndarray, ...], side: int, basis: np.ndarray) -> np.ndarray:
    """(patch, y · x · virtual coil)."""
    count, coils, height, width = blocks.shape
    virtual = (blocks.reshape(count, coils, -1).swapaxes(1, 2) @ basis.T).reshape(-1, len(basis))
    firsts = (corners[0] * height + corners[1]) * width + corners[2]
    taps = np.arange(side)[:, None] * width + np.arange(side)
    return virtual.take(firsts[:, None] + taps.ravel(), axis=0).reshape(len(firsts), -1)


def _signal_basis(blocks: np.ndarray) -> np.ndarray:
    """The principal combinations of coils. The cost of calibration grows with the cube of their count."""
    samples = blocks.transpose(0, 2, 3, 1)[known_in(blocks)].astype(np.complex128)
    energies, vectors = np.linalg.eigh(samples.T @ samples.conj())
    above_noise = (energies - 2 * energies[0]).clip(0)
    needed = np.count_nonzero(above_noise.cumsum() > _NEGLIGIBLE_SHARE * energies.sum())
    kept = np.clip(needed, _ALWAYS_CALIBRATED_COILS, MAX_CALIBRATED_COILS)
    return np.ascontiguousarray(vectors[:, ::-1][:, :kept].conj().T, np.complex64)
