"""Correcting the gradient delay of a radial scan from the spokes themselves.

A delay moves every sample of the spoke in direction u by S · u, for one symmetric 2×2 matrix S (Peters et al. 2003).
The spokes then disagree about the value at the origin. S is the matrix that reconciles them.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from sblmri.data.measurements import NoncartesianMeasurements

MIN_SPOKES = 7
MAX_DELAY = 1.5
MIN_DELAY = 0.03
"""In cycles per field of view. A smaller delay does no visible harm."""
CHANCE_SPOKES = 12
"""A correction must remove this many spokes' worth of the disagreement, or three quarters, not to count as chance."""
_HALF_WINDOW = 12
_DELAYS = np.linspace(-MAX_DELAY, MAX_DELAY, 151)


def with_delay_corrected(frame: NoncartesianMeasurements) -> NoncartesianMeasurements:
    """The frame with its trajectory moved, if that consists of straight spokes and the data show a clear delay."""
    spokes = _as_spokes(frame.trajectory)
    if spokes is None:
        return frame
    directions, radii = spokes
    middle = int(abs(radii).argmin())
    window = slice(middle - _HALF_WINDOW, middle + _HALF_WINDOW + 1)
    samples = frame.kspace.reshape(len(frame.kspace), len(directions), -1)[..., window].astype(np.complex128)
    shifts = _shifts(samples, directions, radii[window])
    if shifts is None:
        return frame
    return replace(frame, trajectory=frame.trajectory + np.repeat(shifts, len(radii), axis=0).astype(np.float32))


def _as_spokes(trajectory: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """(spoke, 2) directions and (sample,) radii, if evenly sampled spokes through the origin follow one another."""
    if len(trajectory) <= MIN_SPOKES * 2 * _HALF_WINDOW:
        return None
    points = np.ascontiguousarray(trajectory, np.float32).view(np.complex64)[:, 0]
    steps = np.diff(points[: len(points) // MIN_SPOKES + 1])
    length = int(np.argmax(abs(steps - steps[0]) > 0.01)) + 1
    if length <= 2 * _HALF_WINDOW or len(points) % length or len(points) < MIN_SPOKES * length:
        return None
    points = points.reshape(-1, length)
    spans = points[:, -1] - points[:, 0]
    directions = spans / abs(spans).clip(1e-9)
    first, last = (points[0, [0, -1]] * directions[0].conj()).real.tolist()
    radii = first + np.arange(length) * ((last - first) / (length - 1))
    is_straight = abs((points - directions[:, None] * radii.astype(np.complex64)).view(np.float32)).max() < 0.01
    crosses_origin = _HALF_WINDOW <= abs(radii).argmin() < length - _HALF_WINDOW
    return (directions.view(np.float32).reshape(-1, 2), radii) if is_straight and crosses_origin else None


@lru_cache(8)
def _readings(first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Band-limited interpolation along a spoke's window, as (sample, delay): of the value, and of the slope."""
    radii = np.linspace(first, last, 2 * _HALF_WINDOW + 1)
    distance = (radii[:, None] + _DELAYS - np.array([0, -0.05, 0.05])[:, None, None]) / (radii[1] - radii[0])
    value, before, after = np.sinc(distance) * np.exp(-2 * (2 * distance / _HALF_WINDOW) ** 2)
    return value, 10 * (after - before)


def _shifts(samples: np.ndarray, directions: np.ndarray, radii: np.ndarray) -> np.ndarray | None:
    """S · u for each spoke, from (coil, spoke, sample) around the origin."""
    # First the part of S that is the same in all directions, by search: it may be too large to linearise.
    values, slopes = _readings(round(float(radii[0]), 3), round(float(radii[-1]), 3))
    rows = samples.reshape(-1, len(radii))
    energy, agreed = (
        (values * ((part.conj().T @ part).real @ values)).sum(axis=0) for part in (rows, samples.sum(axis=1))
    )
    if energy.min() <= 0:
        return None
    disagreement = 1 - agreed / len(directions) / energy
    best = int(np.argmin(disagreement))

    # Then the rest, from value = value at the origin + gradient · S u. The spokes' slopes give the gradient.
    value, slope = ((rows @ reading[:, best]).reshape(len(samples), -1) for reading in (values, slopes))
    y, x = directions.T
    along_y, along_x = np.linalg.solve(directions.T @ directions + 1e-6 * np.eye(2), (slope @ directions).T)[..., None]
    terms = np.stack([along_y * y, along_x * x, along_y * x + along_x * y, value])
    terms = (terms - terms.mean(axis=2, keepdims=True)).reshape(4, -1).view(np.float64)
    effects, target = terms[:3], terms[3]
    normal = effects @ effects.T
    fitted = np.linalg.solve(normal + (1e-2 * normal.trace() or 1) * np.eye(3), effects @ target)
    (yy, xx, yx), remaining = fitted, ((target - fitted @ effects) ** 2).sum() / energy[best]

    shifts = directions @ np.array([[_DELAYS[best] + yy, yx], [yx, _DELAYS[best] + xx]])
    is_explained = remaining < max(0.25, 1 - CHANCE_SPOKES / len(directions)) * disagreement[len(_DELAYS) // 2]
    return shifts if is_explained and MIN_DELAY < abs(shifts).max() < MAX_DELAY else None
