"""Anatomy outside the recon field of view, which oversampled spokes show in their projections.

No image of that field explains it, and a fit spreads it over the picture. So a wider field is solved, and then cut.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from sblmri.raw.grid import Shape

NEGLIGIBLE = 1e-3
"""The share of a projection's energy that may lie outside the field that is solved."""

STEP = 1 / 8
"""The field grows by whole steps, and by one more than is seen: spokes miss some directions, and bodies move."""

_LEAST_SAMPLES, _MOST_SPOKES = 32, 64
_STRETCH, _NOISE_MARGIN = 16, 2


def widening(spokes: Sequence[tuple[np.ndarray, np.ndarray]], shape: Shape) -> float:
    """How many fields of view the body spans: 1 if it fits, or if the readouts cannot tell.

    Each of `spokes` is (coil, sample) k-space, and its path (sample, 2) in cycles per field of view.
    """
    needs = [_reach(*spoke, shape) for spoke in spokes[:: 1 + len(spokes) // _MOST_SPOKES]]
    # One spoke alone may have been spoiled by a spike.
    need = sorted(needs)[-2] if len(needs) > 1 else 0
    return STEP * (math.ceil(need / STEP) + 1) if need > 1 + 4 / min(shape) else 1


def _reach(kspace: np.ndarray, path: np.ndarray, shape: Shape) -> float:
    """How far one projection reaches, over how far that of the field of view does. Zero for a curved path."""
    count, step = len(path), (path[-1] - path[0]) / max(len(path) - 1, 1)
    radii = np.linalg.norm(path, axis=1)
    is_straight = abs(np.diff(path, axis=0) - step).max(initial=0) < 0.02 * abs(step).max()
    if count < _LEAST_SAMPLES or not is_straight or not count / 4 < radii.argmin() < 3 * count / 4:
        return 0
    window = np.hanning(count + 2)[1:-1]
    energy = np.sum(abs(scipy.fft.fft(kspace * window)) ** 2, axis=0)
    places = abs(scipy.fft.fftfreq(count)) / (abs(step).sum() / 2)
    order = np.argsort(-places)
    noise = np.quantile(energy[order[count % _STRETCH :]].reshape(-1, _STRETCH).mean(axis=1), 0.1, method="lower")
    beyond = np.cumsum(energy[order] - _NOISE_MARGIN * noise)
    is_body = beyond > NEGLIGIBLE * energy.sum()
    return float(places[order[is_body.argmax()]]) if is_body.any() else 0
