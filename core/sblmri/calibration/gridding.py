"""Fitting the centre of a Cartesian grid to radial or spiral samples, so that ESPIRiT can use them."""

import numpy as np
from scipy.ndimage import uniform_filter

from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.operators.nufft import Shape

_GRIDDING_STEPS = 6
_GRIDDING_ERROR = 0.02
_GRIDDING_MARGIN = 1 / 16
_PROVISIONAL_SIDE = 7


def middle(size: int, side: int) -> slice:
    """The `side` samples round the centre of an axis, or all of them."""
    side = min(side, size)
    return slice(size // 2 - side // 2, size // 2 - side // 2 + side)


def onto_grid(samples: np.ndarray, points: np.ndarray, shape: Shape) -> np.ndarray:
    """The least-squares fit of a grid to the samples, where they determine it.

    To find where that is, a known white image within the field of view's circle goes through the same fit.
    """
    weights = nufft.density_weights(points, shape, rounds=2)
    kernel = nufft.toeplitz_kernel(points, shape, weights)
    y, x = np.ix_(*((np.arange(size) - size // 2) / size for size in shape))
    white = np.exp(2j * np.pi * np.random.RandomState(0).rand(*shape))
    probe = (to_image(white) * (y**2 + x**2 <= 0.25)).astype(np.complex64)
    peak = abs(samples).max()
    targets = [nufft.apply_toeplitz(probe[None], kernel), nufft.adjoint(samples / peak * weights, points, shape)]
    images = _conjugate_gradients(kernel, np.concatenate(targets))
    determined = uniform_filter(abs(to_kspace(images[0] - probe)) ** 2, 3) < _GRIDDING_ERROR
    # The fit is periodic and the spectrum is not, which spoils the rim.
    inner = (abs(y) <= 0.5 - _GRIDDING_MARGIN) & (abs(x) <= 0.5 - _GRIDDING_MARGIN)
    known = determined & inner
    # A poorly known middle still gives better provisional maps than none.
    known[tuple(middle(size, _PROVISIONAL_SIDE) for size in shape)] = True
    return to_kspace(images[1:]) * known * peak


def _conjugate_gradients(kernel: np.ndarray, residual: np.ndarray) -> np.ndarray:
    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.vecdot(left, right).real.sum(axis=1)[:, None, None]

    images, direction, energy = np.zeros_like(residual), residual, dot(residual, residual)
    negligible = 1e-10 * energy + 1e-30
    for _ in range(_GRIDDING_STEPS):
        mapped = nufft.apply_toeplitz(direction, kernel) + 1e-3 * direction
        length = energy / (dot(direction, mapped) + negligible)
        images, residual = images + length * direction, residual - length * mapped
        energy, before = dot(residual, residual), energy
        direction = residual + energy / (before + negligible) * direction
    return images
