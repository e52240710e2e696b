"""Correcting the gradient delay of a radial scan from the spokes themselves.

A delay moves every sample of the spoke in direction u by S · u, for one symmetric 2×2 matrix S (Peters et al. 2003).
The spokes then disagree about the value at the origin. S is the matrix that reconciles them.
"""

from dataclasses import replace

import numpy as np

from sblmri.data.measurements import NoncartesianMeasurements

MIN_SPOKES = 7
MAX_DELAY = 1.5
MIN_DELAY = 0.03
"""In cycles per field of view. A smaller delay does no visible harm."""
CHANCE_SPOKES = 12
"""A correction must remove this many spokes' worth of the disagreement, or three quarters, not to count as chance."""

_HALF_WINDOW = 12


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
    steps = np.diff(trajectory[: len(trajectory) // MIN_SPOKES + 1], axis=0)
    length = int(np.argmax(abs(steps - steps[0]).sum(axis=1) > 0.01)) + 1
    if length <= 2 * _HALF_WINDOW or len(trajectory) % length or len(trajectory) < MIN_SPOKES * length:
        return None
    points = trajectory.reshape(-1, length, 2)
    spans = (points[:, -1] - points[:, 0]).astype(np.float64)
    directions = spans / np.linalg.norm(spans, axis=1, keepdims=True).clip(1e-9)
    radii = np.linspace(points[0, 0] @ directions[0], points[0, -1] @ directions[0], length)
    straight = all(abs(points[..., axis] - np.outer(directions[:, axis], radii)).max() < 0.01 for axis in (0, 1))
    crosses_origin = _HALF_WINDOW <= abs(radii).argmin() < length - _HALF_WINDOW
    return (directions, radii) if straight and crosses_origin else None


def _shifts(samples: np.ndarray, directions: np.ndarray, radii: np.ndarray) -> np.ndarray | None:
    """S · u for each spoke, from (coil, spoke, sample) around the origin."""

    def reading(radius: np.ndarray) -> np.ndarray:
        """Band-limited interpolation along a spoke, as (sample, radius)."""
        distance = np.subtract.outer(radii, radius) / (radii[1] - radii[0])
        return np.sinc(distance) * np.exp(-2 * (2 * distance / _HALF_WINDOW) ** 2)

    def about_mean(values: np.ndarray) -> np.ndarray:
        return values - values.mean(axis=1, keepdims=True)

    # First the part of S that is the same in all directions, by search: it may be too large to linearise.
    delays = np.linspace(-MAX_DELAY, MAX_DELAY, 151)
    weights, rows = reading(-delays), [array.reshape(-1, len(radii)) for array in (about_mean(samples), samples)]
    disagreement, energy = (np.sum(weights * ((row.conj().T @ row).real @ weights), axis=0) for row in rows)
    if energy.min() <= 0:
        return None
    best = int(np.argmin(disagreement / energy))

    # Then the rest, from value = value at the origin + gradient · S u. The spokes' slopes give the gradient.
    slopes = samples @ (reading(np.array([-0.05, 0.05]) - delays[best]) @ np.array([-10, 10]))
    along_y, along_x = (slopes @ np.linalg.pinv(directions).T).T[..., None]
    y, x = directions.T
    effects = about_mean(np.stack([along_y * y, along_x * x, along_y * x + along_x * y], axis=-1)).reshape(-1, 3)
    target = about_mean(samples @ weights[:, best]).ravel()
    normal = (effects.conj().T @ effects).real
    yy, xx, yx = np.linalg.lstsq(normal + 1e-2 * np.trace(normal) * np.eye(3), (target @ effects.conj()).real)[0]

    remaining = np.sum(abs(target - effects @ [yy, xx, yx]) ** 2) / energy[best]
    shifts = directions @ (delays[best] * np.eye(2) + [[yy, yx], [yx, xx]])
    explained = remaining < max(0.25, 1 - CHANCE_SPOKES / len(directions)) * (disagreement / energy)[len(delays) // 2]
    return shifts if explained and MIN_DELAY < abs(shifts).max() < MAX_DELAY else None
