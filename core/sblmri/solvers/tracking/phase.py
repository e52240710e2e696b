"""The smooth part φ of an image's phase.

Once it is taken out, most of an MR image lies in the real plane. The solver learns separate variances for the two
planes, so it profits from that where it holds, and loses nothing where it does not.
"""

from functools import lru_cache

import numpy as np

from sblmri.solvers.tracking.observation import Model

_SAMPLES = 36
_MIN_KNOT_SPACING = 4


def smooth_phase(model: Model, images: np.ndarray) -> np.ndarray:
    """exp(iφ) of complex (set, y, x), as planes. It is zero where no coil sees, and so the image is zero there."""
    fields = np.empty_like(images)
    for image, field in zip(images, fields, strict=True):
        _write_field(image, model.parameters.phase_knots, field)
    return model.passes.unit_phase(fields, model.seen)


def _write_field(image: np.ndarray, passes: tuple[int, ...], out: np.ndarray) -> None:
    """An echo off the centre of k-space, a steep ramp, is followed too."""
    height, width = image.shape
    # Every other row is plenty for something this smooth, and halves the cost.
    pace = 2 if height >= 4 * _SAMPLES else 1
    ramp_y = _ramp(np.vdot(image[:-1], image[1:]) if passes else 1, height)
    ramp_x = _ramp(np.vdot(image.ravel()[:-1], image.ravel()[1:]) if passes else 1, width)
    bumps_y, bumps_x = bumps(height, min(height, _SAMPLES)), bumps(width, min(width, _SAMPLES)) * ramp_x
    coarse = _down(bumps_y[:, ::pace], image[::pace] * ramp_y[::pace, None].conj()) @ bumps_x.conj().T
    phase = np.ones_like(coarse)
    for knots in passes:
        counts = [max(1, min(knots, n // _MIN_KNOT_SPACING)) for n in image.shape]
        along_y, along_x = map(bumps, coarse.shape, counts)
        rest = along_y.T @ (along_y @ (coarse * phase.conj()) @ along_x.T) @ along_x
        rest += np.float32(1e-20)
        phase *= rest / abs(rest)
    np.multiply(_down(bumps_y.T, phase @ bumps_x), ramp_y[:, None], out=out)


def _down(matrix: np.ndarray, image: np.ndarray) -> np.ndarray:
    """A real matrix times a complex image, at half the cost of a complex product."""
    return (matrix @ image.view(np.float32)).view(np.complex64)


def _ramp(neighbours: complex, size: int) -> np.ndarray:
    """The phase that turns, from pixel to pixel, by the angle of the neighbours' inner product."""
    return np.exp(1j * np.angle(neighbours) * np.arange(size)).astype(np.complex64)


@lru_cache(maxsize=64)
def bumps(size: int, count: int) -> np.ndarray:
    """(count + 1, size) overlapping Gaussians that sum to one at every pixel."""
    distance = (np.arange(size) + 0.5) / size * count - np.arange(count + 1)[:, None]
    values = np.where(abs(distance) < 3, np.exp(-(distance**2)), 0)
    return (values / values.sum(axis=0)).astype(np.float32)
