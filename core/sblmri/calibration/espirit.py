"""ESPIRiT (Uecker et al. 2014): from blocks of central k-space to one set of coil maps.

The rows of the calibration matrix are the fully measured patches of neighbouring samples, and G is its Gram matrix.
The paper cuts G's spectrum at a fixed threshold. Here the cut is soft and sits at the noise level δ, so that signal
counts for as long as it exceeds noise:

    N = δ (G + δ I)⁻¹

N is close to the identity on the null space and close to zero on the signal's.

In the image, the projector N becomes one matrix H(r) for each position, and the coils' sensitivities s(r) are the
vector that H(r) shrinks most. That vector is found on a coarse grid, by a few steps of inverse iteration from a smooth
first guess. Where H singles out no vector, as in air, the guess survives. So the maps are never cropped, and are smooth
enough to interpolate.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.ndimage import gaussian_filter

from sblmri.calibration.coarse_grid import energy_of, inner, known_in, peak_of, smooth, unit, waves
from sblmri.calibration.parameters import CalibrationParameters

_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class NullSpace:
    """`projector` is N, over (y, x, virtual coil) of a patch, and `basis` is (virtual coil, coil).

    `noise` is the root of the energy that N passes from a patch of noise alone.
    """

    basis: np.ndarray
    projector: np.ndarray
    noise: float

    @property
    def side(self) -> int:
        return round((len(self.projector) / len(self.basis)) ** 0.5)


@dataclass(frozen=True, eq=False, kw_only=True)
class CalibrationMatrix:
    """The lower triangle of G, from this many `patches` of blocks that were divided by their `peak`."""

    gram: np.ndarray
    basis: np.ndarray
    patches: int
    peak: float


def count_patches(blocks: np.ndarray, side: int) -> int:
    return len(_patch_corners(known_in(blocks), side)[0])


def kernel_side(blocks: np.ndarray, parameters: CalibrationParameters) -> int:
    """The widest kernel for which (block, coil, y, x) has enough patches; one if there is none."""
    return next(
        (
            side
            for side in parameters.kernel_sides
            if count_patches(blocks, side) >= parameters.patches_per_tap * side**2
        ),
        1,
    )


def calibration_matrix(blocks: np.ndarray, parameters: CalibrationParameters) -> CalibrationMatrix:
    peak = peak_of(blocks)
    blocks = blocks * (1 / peak)
    basis, side = _signal_basis(blocks, parameters), kernel_side(blocks, parameters)
    patches = _patches(blocks, _patch_corners(known_in(blocks), side), side, basis)
    gram = scipy.linalg.blas.zherk(1, patches.T.astype(np.complex128), lower=1)
    return CalibrationMatrix(gram=gram, basis=basis, patches=len(patches), peak=peak)


def threshold_of(matrix: CalibrationMatrix, parameters: CalibrationParameters) -> float:
    """δ."""
    energies = np.linalg.eigvalsh(matrix.gram)
    level = np.quantile(energies[-min(matrix.patches, len(energies)) :], parameters.noise_quantile)
    return float(np.clip(level, *(energies[-1] * bound for bound in parameters.noise_range)))


def null_space_of(matrix: CalibrationMatrix, threshold: float) -> NullSpace:
    size = len(matrix.gram)
    factor, _ = scipy.linalg.lapack.zpotrf(matrix.gram / threshold + np.eye(size), lower=1)
    lower = np.tril(scipy.linalg.lapack.zpotri(factor, lower=1)[0]).astype(np.complex64)
    return NullSpace(
        basis=matrix.basis,
        projector=np.ascontiguousarray(lower + np.tril(lower, -1).conj().T),
        noise=float(matrix.peak * np.sqrt(threshold * size / max(matrix.patches, size))),
    )


def violation(null_space: NullSpace, block: np.ndarray, parameters: CalibrationParameters) -> tuple[float, float]:
    """The energy that a new block has in the null space: over that of noise, and over the block's own."""
    known, side = known_in(block[None]), null_space.side
    corners = _patch_corners(known, side)
    if not len(corners[0]):
        return 0.0, 0.0
    peak, stride = peak_of(block), len(corners[0]) // parameters.tested_patches | 1
    block = block * (1 / peak)
    broken = _patches(block[None], tuple(c[::stride] for c in corners), side, null_space.basis) @ null_space.projector.T
    energy = float(np.vdot(broken, broken).real) / len(broken)
    typical = float(np.vdot(block, block).real) * side**2 / np.count_nonzero(known)
    return energy / (null_space.noise / peak) ** 2, energy / typical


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


def _signal_basis(blocks: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    """The principal combinations of coils. The cost of calibration grows with the cube of their count."""
    samples = blocks.transpose(0, 2, 3, 1)[known_in(blocks)].astype(np.complex128)
    energies, vectors = np.linalg.eigh(samples.T @ samples.conj())
    above_noise = (energies - 2 * energies[0]).clip(0)
    needed = np.count_nonzero(above_noise.cumsum() > parameters.negligible_coil_share * energies.sum())
    kept = np.clip(needed, parameters.calibrated_coils[0], parameters.calibrated_coils[1])
    return np.ascontiguousarray(vectors[:, ::-1][:, :kept].conj().T, np.complex64)


def first_guess(images: np.ndarray, positions: list[np.ndarray], parameters: CalibrationParameters) -> np.ndarray:
    """The principal vector of the local coil covariance (Walsh et al. 2000), with a smooth phase.

    The phase spreads from the brightest point by diffusion, so it needs no reference coil, whose zeros would leave
    singularities in it. The rim counts little, because blurring has wrapped the opposite edge into it.
    """
    energy = energy_of(images)
    inside = np.outer(*(np.clip((0.5 - abs(position)) / parameters.rim_width, 0.1, 1) ** 4 for position in positions))
    directions = images * np.sqrt(inside / (energy + 1e-2 * energy.mean())).astype(np.float32)
    strongest = directions[: parameters.spreading_coils]
    brightest = energy * inside == (energy * inside).max()
    maps = smooth(strongest * brightest, parameters.phase_width)
    for _ in range(parameters.spreading_steps):
        maps = smooth(strongest * inner(strongest, maps), parameters.phase_width)
        maps *= 1 / peak_of(maps)
    for _ in range(2):
        maps = smooth(directions * inner(directions[: len(maps)], unit(maps)), parameters.guess_width)
    return unit(maps)


def image_space(null_space: NullSpace, positions: list[np.ndarray]) -> np.ndarray:
    """H(r) = Σ_pq N[p, q] exp(2πi (p − q) · r) over the taps p and q of a patch, as (coil, coil, y, x)."""
    side, coils = null_space.side, len(null_space.basis)
    null = null_space.projector.reshape(side, side, coils, side, side, coils)
    lags = np.zeros((2 * side - 1, 2 * side - 1, coils, coils), np.complex64)
    for y, x in np.ndindex(side, side):
        lags[side - 1 - y :, side - 1 - x :][:side, :side] += null[:, :, :, y, x] / side**2
    down, across = (waves(position, len(lags)) for position in positions)
    return down @ (lags.transpose(2, 3, 0, 1) @ across.T)


def one_set(matrices: np.ndarray, guess: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    """Unit maps (coil, y, x) from H."""
    return _with_continued_rim(_least_vectors(matrices, _ROUNDING, guess, parameters), matrices, parameters)


def corrected_by(maps: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Correct maps where a fully sampled frame's coil images contradict them by more than noise could.

    What the maps leave unexplained is regressed on the combined image in a small window. This resolves what the centre
    of k-space cannot: an object that meets the edge, or an image of few pixels. Returns the maps and the
    local signal energy.
    """
    widths = [max(min(0.6, size / 40), size / 128) for size in maps.shape[1:]]

    def local(array: np.ndarray) -> np.ndarray:
        return gaussian_filter(array, widths, axes=(-2, -1), truncate=2.5)

    images = images / abs(images).max()
    for _ in range(2):
        combined = inner(maps, images)
        unexplained = images - maps * combined
        signal = local(abs(combined) ** 2) + 1e-10
        correction = local(unexplained * combined.conj()) / signal
        explained = energy_of(correction) * signal / (local(energy_of(unexplained)) + 1e-12)
        by_chance = min(0.25, 1 / (4 * np.pi * widths[0] * widths[1]))
        maps = unit(maps + correction * np.clip(explained / by_chance - 2, 0, 1).astype(np.float32))
    return maps, signal


def _least_vectors(
    matrices: np.ndarray, shift: float, guess: np.ndarray, parameters: CalibrationParameters
) -> np.ndarray:
    """Inverse iteration from a (coil, y, x) guess."""
    factored = Factored(matrices, shift)
    for _ in range(parameters.inverse_iterations):
        guess = unit(factored.damped(guess))
    return guess


def _with_continued_rim(maps: np.ndarray, matrices: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    """Mend the rim, where H, being periodic, also admits the sensitivities of the opposite edge.

    The interior is continued outwards in straight lines, and only what H firmly rejects is taken out of that.
    """
    (down, rows), (across, columns) = (
        _continuation(size, round(parameters.rim_width * size)) for size in maps.shape[1:]
    )
    rim, maps = rows[:, None] | columns, down @ maps @ across.T
    if rim.any():
        on_rim = np.ascontiguousarray(maps[:, None, rim])
        maps[:, rim] = _least_vectors(matrices[:, :, None, rim], parameters.rim_softening, on_rim, parameters)[:, 0]
    return maps


@lru_cache(8)
def _continuation(size: int, rim: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that replaces both ends of a row by the line fitted to the points inside them, and those ends."""
    matrix = np.eye(size, dtype=np.float32)
    if rim:
        line = np.vander(np.arange(3 * rim), 2)
        matrix[:rim, : 3 * rim] = np.pad(line[:rim] @ np.linalg.pinv(line[rim:]), ((0, 0), (rim, 0)))
        matrix[-rim:] = matrix[:rim][::-1, ::-1]
    return matrix, matrix.diagonal() == 0


class Factored:
    """H + shift · I = L D Lᴴ for all pixels at once. LAPACK, called pixel by pixel, takes several times as long."""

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
