"""From ESPIRiT's null space to one set of coil maps.

In the image, the projector N becomes one matrix H(r) for each position, and the coils' sensitivities s(r) are the
vector that H(r) shrinks most. That vector is found on a coarse grid, by a few steps of inverse iteration from a smooth
first guess. Where H singles out no vector, as in air, the guess survives. So the maps are never cropped, and are smooth
enough to interpolate.
"""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter

from sblmri.calibration.coarse_grid import PHASE_WIDTH, energy_of, inner, smooth, unit, waves
from sblmri.calibration.null_space import NullSpace
from sblmri.calibration.pixel_matrices import Factored
from sblmri.calibration.residual import peak_of

_INVERSE_ITERATIONS = 4
_ROUNDING = 1e-5
_RIM_SOFTENING = 0.1
_SPREADING_STEPS = 12
_SPREADING_COILS = 8
_GUESS_WIDTH = 0.03
_RIM_WIDTH = 0.075
"""These two are fractions of the field of view."""


def first_guess(images: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """The principal vector of the local coil covariance (Walsh et al. 2000), with a smooth phase.

    The phase spreads from the brightest point by diffusion, so it needs no reference coil, whose zeros would leave
    singularities in it. The rim counts little, because blurring has wrapped the opposite edge into it.
    """
    energy = energy_of(images)
    inside = np.outer(*(np.clip((0.5 - abs(position)) / _RIM_WIDTH, 0.1, 1) ** 4 for position in positions))
    directions = images * np.sqrt(inside / (energy + 1e-2 * energy.mean())).astype(np.float32)
    strongest = directions[:_SPREADING_COILS]
    brightest = energy * inside == (energy * inside).max()
    maps = smooth(strongest * brightest, PHASE_WIDTH)
    for _ in range(_SPREADING_STEPS):
        maps = smooth(strongest * inner(strongest, maps), PHASE_WIDTH)
        maps *= 1 / peak_of(maps)
    for _ in range(2):
        maps = smooth(directions * inner(directions[: len(maps)], unit(maps)), _GUESS_WIDTH)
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


def one_set(matrices: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Unit maps (coil, y, x) from H."""
    return _with_continued_rim(_least_vectors(matrices, _ROUNDING, guess), matrices)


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


def _least_vectors(matrices: np.ndarray, shift: float, guess: np.ndarray) -> np.ndarray:
    """Inverse iteration from a (coil, y, x) guess."""
    factored = Factored(matrices, shift)
    for _ in range(_INVERSE_ITERATIONS):
        guess = unit(factored.damped(guess))
    return guess


def _with_continued_rim(maps: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Mend the rim, where H, being periodic, also admits the sensitivities of the opposite edge.

    The interior is continued outwards in straight lines, and only what H firmly rejects is taken out of that.
    """
    (down, rows), (across, columns) = map(_continuation, maps.shape[1:])
    rim, maps = rows[:, None] | columns, down @ maps @ across.T
    if rim.any():
        on_rim = np.ascontiguousarray(maps[:, None, rim])
        maps[:, rim] = _least_vectors(matrices[:, :, None, rim], _RIM_SOFTENING, on_rim)[:, 0]
    return maps


@lru_cache(8)
def _continuation(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that replaces both ends of a row by the line fitted to the points inside them, and those ends."""
    matrix, rim = np.eye(size, dtype=np.float32), round(_RIM_WIDTH * size)
    if rim:
        line = np.vander(np.arange(3 * rim), 2)
        matrix[:rim, : 3 * rim] = np.pad(line[:rim] @ np.linalg.pinv(line[rim:]), ((0, 0), (rim, 0)))
        matrix[-rim:] = matrix[:rim][::-1, ::-1]
    return matrix, matrix.diagonal() == 0
