"""From the relations between k-space samples to coil maps: the second half of ESPIRiT.

In the image, the relations N become one matrix H(r) for each position, and the coils' sensitivities s(r) are the
vector that H(r) shrinks most. That vector is found on a coarse grid, by a few steps of inverse iteration from a smooth
first guess. Where H singles out no vector, as in air, the guess survives. So the maps are never cropped, and are smooth
enough to interpolate.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from sblmri.calibration.null_space import NullSpace
from sblmri.operators.nufft import Shape

COARSE_SIDE = 40

_INVERSE_ITERATIONS = 4
_RIM_SOFTENING = 0.1
_SPREADING_STEPS = 12
_SPREADING_WIDTH = 0.06
_GUESS_WIDTH = 0.03
_RIM_WIDTH = 0.075
"""These three are fractions of the field of view."""


def coarse_maps(shape: Shape, null_space: NullSpace, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit maps (coil, y, x) on a grid whose corners are the image's, and the block's signal energy there."""
    positions = [(np.linspace(0, size - 1, min(size, COARSE_SIDE)) - size // 2) / size for size in shape]
    images = _blurred_images(np.tensordot(null_space.basis, block / abs(block).max(), 1), positions)
    maps = _first_guess(images, positions)
    if null_space.side > 1:
        matrices = _image_space(null_space, positions)
        maps = _with_continued_rim(_least_vectors(matrices, maps), matrices)
    return np.tensordot(null_space.basis.conj().T, maps, 1).astype(np.complex64), _energy(images)


def in_phase_with(maps: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Turn each pixel's phase to that of earlier maps, so that the image carried from frame to frame stays valid.

    Where the two disagree by more than a phase, the turn is filled in from the neighbourhood.
    """
    overlap = np.sum(earlier.conj() * maps, axis=0).astype(np.complex128)
    overlap *= abs(overlap) ** 16
    return maps * np.exp(-1j * np.angle(overlap + 0.02 * _smooth(overlap, _SPREADING_WIDTH))).astype(np.complex64)


def interpolate(maps: np.ndarray, shape: Shape) -> np.ndarray:
    """Coarse maps at the image's size, with unit root-sum-of-squares."""
    down, across = map(_cubic_matrix, maps.shape[1:], shape)
    return unit((down @ (maps @ across.T).view(np.float32)).view(np.complex64))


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
        combined = np.sum(maps.conj() * images, axis=0)
        unexplained = images - maps * combined
        signal = local(abs(combined) ** 2) + 1e-10
        correction = local(unexplained * combined.conj()) / signal
        explained = _energy(correction) * signal / (local(_energy(unexplained)) + 1e-12)
        by_chance = min(0.25, 1 / (4 * np.pi * widths[0] * widths[1]))
        maps = unit(maps + correction * np.clip(explained / by_chance - 2, 0, 1).astype(np.float32))
    return maps, signal


def unit(maps: np.ndarray) -> np.ndarray:
    return maps * (1 / np.sqrt(np.maximum(_energy(maps), np.finfo(maps.dtype).tiny)))


def _energy(maps: np.ndarray) -> np.ndarray:
    return np.einsum("cyx,cyx->yx", maps.real, maps.real) + np.einsum("cyx,cyx->yx", maps.imag, maps.imag)


def _waves(positions: np.ndarray, count: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(positions, np.arange(count) - count // 2))


def _blurred_images(block: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """The block's coil images, under a window as wide as its measured part is along each axis."""
    known, transforms = block.any(axis=0), []
    for axis, count in enumerate(known.shape):
        reach = known.sum(axis).max() / 2 + 1
        transforms.append(_waves(positions[axis], count) * np.exp(-2 * ((np.arange(count) - count // 2) / reach) ** 2))
    return transforms[0] @ block @ transforms[1].T


def _first_guess(images: np.ndarray, positions: list[np.ndarray]) -> np.ndarray:
    """The principal vector of the local coil covariance (Walsh et al. 2000), with a smooth phase.

    The phase spreads from the brightest point by diffusion, so it needs no reference coil, whose zeros would leave
    singularities in it. The rim counts little, because blurring has wrapped the opposite edge into it.
    """
    energy = _energy(images)
    inside = np.outer(*(np.clip((0.5 - abs(position)) / _RIM_WIDTH, 0.1, 1) ** 4 for position in positions))
    directions = images * np.sqrt(inside / (energy + 1e-2 * energy.mean()))
    conjugate = directions.conj()
    brightest = energy * inside == (energy * inside).max()
    maps = _smooth(directions * brightest, _SPREADING_WIDTH)
    for _ in range(_SPREADING_STEPS):
        maps = _smooth(directions * np.sum(conjugate * maps, axis=0), _SPREADING_WIDTH)
        maps /= abs(maps.real).max() + abs(maps.imag).max()
    for _ in range(2):
        maps = _smooth(directions * np.sum(conjugate * unit(maps), axis=0), _GUESS_WIDTH)
    return unit(maps)


def _smooth(array: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur of complex128 (..., y, x) that does not wrap round, with a faint tail that reaches everywhere."""
    down, across = (
        np.exp(-0.5 * (np.subtract.outer(*[np.arange(size)] * 2) / max(width * size, 0.5)) ** 2) + 1e-12
        for size in array.shape[-2:]
    )
    down, across = down / down.sum(1).max(), across / across.sum(1).max()
    return (down @ (array @ across.T).view(np.float64)).view(np.complex128)


def _image_space(null_space: NullSpace, positions: list[np.ndarray]) -> np.ndarray:
    """H(r) = Σ_pq N[p, q] exp(2πi (p − q) · r) over the taps p and q of a patch, as (y, x, coil, coil)."""
    side, coils = null_space.side, len(null_space.basis)
    null = null_space.projector.reshape(side, side, coils, side, side, coils)
    lags = np.zeros((2 * side - 1, 2 * side - 1, coils, coils), np.complex128)
    for y, x in np.ndindex(side, side):
        lags[side - 1 - y :, side - 1 - x :][:side, :side] += null[:, :, :, y, x] / side**2
    lags[side - 1, side - 1] += 1e-5 * np.eye(coils)
    down, across = (_waves(position, len(lags)) for position in positions)
    return np.tensordot(down, np.tensordot(across, lags, (1, 1)), (1, 1))


def _least_vectors(matrices: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Inverse iteration on (y, x, coil, coil) matrices from a (coil, y, x) guess."""
    inverse = np.linalg.inv(matrices)
    for _ in range(_INVERSE_ITERATIONS):
        guess = unit(np.einsum("yxab,byx->ayx", inverse, guess))
    return guess


def _with_continued_rim(maps: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Mend the rim, where H, being periodic, also admits the sensitivities of the opposite edge.

    The interior is continued outwards in straight lines, and only what H firmly rejects is taken out of that.
    """
    (down, rows), (across, columns) = map(_continuation, maps.shape[1:])
    rim, maps = rows[:, None] | columns, down @ maps @ across.T
    if rim.any():
        softened = matrices[None, rim] + _RIM_SOFTENING * np.eye(len(maps))
        maps[:, rim] = _least_vectors(softened, maps[:, None, rim])[:, 0]
    return maps


def _continuation(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that replaces both ends of a row by the line fitted to the points inside them, and those ends."""
    matrix, rim = np.eye(size), round(_RIM_WIDTH * size)
    if rim:
        line = np.vander(np.arange(3 * rim), 2)
        matrix[:rim, : 3 * rim] = np.pad(line[:rim] @ np.linalg.pinv(line[rim:]), ((0, 0), (rim, 0)))
        matrix[-rim:] = matrix[:rim][::-1, ::-1]
    return matrix, matrix.diagonal() == 0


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
