"""The null space of ESPIRiT's calibration matrix, whose rows are patches of neighbouring k-space samples.

With G the Gram matrix of all fully measured patches, ESPIRiT (Uecker et al. 2014) cuts G's spectrum at a fixed
threshold. Here the cut is soft and sits at the noise level δ, so that signal counts for as long as it exceeds noise:

    N = δ (G + δ I)⁻¹

N is close to the identity on the null space and close to zero on the signal's.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

KERNEL_SIDES = (4, 3, 2)
MAX_CALIBRATED_COILS = 24

_ALWAYS_CALIBRATED_COILS = 8
_PATCHES_PER_TAP = 2.5
_NOISE_QUANTILE = 0.25
_NOISE_RANGE = (3e-7, 1e-4)
"""Bounds on δ over G's largest eigenvalue, for data without noise and for data that leave G no null space."""
_TESTED_PATCHES = 64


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
    return len(_patch_corners(blocks, side)[0])


def kernel_side(blocks: np.ndarray) -> int:
    """The widest kernel for which (block, coil, y, x) has enough patches; one if there is none."""
    return next((side for side in KERNEL_SIDES if count_patches(blocks, side) >= _PATCHES_PER_TAP * side**2), 1)


def find_null_space(blocks: np.ndarray) -> NullSpace:
    peak = float(abs(blocks).max())
    blocks = blocks / peak
    basis, side = _signal_basis(blocks), kernel_side(blocks)
    patches = _patches(blocks, _patch_corners(blocks, side), side, basis)
    energies, vectors = np.linalg.eigh(patches.T @ patches.conj())
    spanned = energies[-min(patches.shape) :]
    noise = np.clip(np.quantile(spanned, _NOISE_QUANTILE), *(energies[-1] * bound for bound in _NOISE_RANGE))
    null = (vectors * (noise / (energies.clip(0) + noise))) @ vectors.conj().T
    return NullSpace(
        basis.astype(np.complex64),
        null.astype(np.complex64),
        np.asarray(peak * np.sqrt(noise * len(null) / max(patches.shape))),
    )


def violation(null_space: NullSpace, block: np.ndarray) -> tuple[float, float]:
    """The energy with which a new block reaches into the null space: over that of noise, and over the block's own."""
    peak = float(abs(block).max())
    corners = _patch_corners(block[None], null_space.side)
    if not len(corners[0]):
        return 0.0, 0.0
    stride = len(corners[0]) // _TESTED_PATCHES | 1
    patches = _patches(block[None] / peak, tuple(c[::stride] for c in corners), null_space.side, null_space.basis)
    broken = float(np.linalg.norm(patches.astype(np.complex64) @ null_space.projector.T)) ** 2 / len(patches)
    typical = float(np.linalg.norm(block / peak)) ** 2 * null_space.side**2 / np.count_nonzero(block.any(axis=0))
    return broken / (float(null_space.noise) / peak) ** 2, broken / typical


def _patch_corners(blocks: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
    """The (block, y, x) of every fully measured patch."""
    known = np.asarray(blocks.any(axis=1))
    for _ in range(side - 1):
        known = known[:, 1:] & known[:, :-1]
        known = known[:, :, 1:] & known[:, :, :-1]
    return np.nonzero(known)


def _patches(blocks: np.ndarray, corners: tuple[np.ndarray, ...], side: int, basis: np.ndarray) -> np.ndarray:
    virtual = np.tensordot(blocks, basis, (1, 1))
    windows = sliding_window_view(virtual, (side, side), (1, 2)).transpose(0, 1, 2, 4, 5, 3)
    return windows[corners].reshape(len(corners[0]), -1)


def _signal_basis(blocks: np.ndarray) -> np.ndarray:
    """The principal combinations of coils. The cost of calibration grows with the cube of their count."""
    samples = blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1).astype(np.complex128)
    energies, vectors = np.linalg.eigh(samples @ samples.conj().T)
    above_noise = (energies - 2 * energies[0]).clip(0)
    needed = np.count_nonzero(above_noise.cumsum() > 1e-5 * energies.sum())
    return vectors[:, ::-1][:, : np.clip(needed, _ALWAYS_CALIBRATED_COILS, MAX_CALIBRATED_COILS)].conj().T
