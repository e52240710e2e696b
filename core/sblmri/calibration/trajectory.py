"""What eddy currents and the approach to the steady state do to spokes and spiral arms, and how to undo it.

Eddy currents follow the gradient, which is the trajectory's velocity v. A gradient delay moves each sample by S v, for
one 2×2 matrix S (Peters et al. 2003), and a current in B₀ turns it by b · v (Moussavi et al. 2014). The six numbers of
S and b are the `eddy` vector. Besides, each readout has a gain of its own, whose complex logarithm is in `gains`.

All are fitted to the residual of a solved frame. A delay may be too large for that linear fit, so straight spokes are
first searched for the S that makes them agree about the value at the origin.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sblmri.calibration.parameters import CalibrationParameters
from sblmri.data.measurements import NoncartesianMeasurements
from sblmri.operators.encoding import Readouts

MIN_SPOKES = 7
MAX_DELAY = 1.5
MIN_DELAY = 0.03
"""In cycles per field of view. A smaller delay does no visible harm."""
CHANCE_SPOKES = 12
"""A correction must remove this many spokes' worth of the disagreement, or three quarters, not to count as chance."""
MIN_READOUTS, MIN_SAMPLES = 2, 16
"""Fewer readouts, or shorter ones, count as scattered samples."""

_WIDEST_GAIN = 0.3
_HALF_WINDOW = 12
_DELAYS = np.linspace(-MAX_DELAY, MAX_DELAY, 151)


def as_readouts(frame: NoncartesianMeasurements) -> Readouts:
    """The frame, cut into readouts wherever its trajectory jumps."""
    points = np.ascontiguousarray(frame.trajectory, np.float32).view(np.complex64)[:, 0]
    steps, plain = np.diff(points), Readouts(**vars(frame))
    if len(points) < MIN_READOUTS * MIN_SAMPLES:
        return plain
    kinks = abs(np.diff(steps)) > 0.1 + 0.5 * np.minimum(abs(steps[1:]), abs(steps[:-1]))
    jumps = 1 + np.flatnonzero(kinks[1:] & kinks[:-1])
    if not MIN_READOUTS <= len(jumps) + 1 <= len(points) / MIN_SAMPLES:
        return plain
    readout = np.zeros(len(points), np.int32)
    readout[jumps + 1] = 1
    after, before = np.append(steps, steps[-1]), np.append(steps[0], steps)
    after[jumps], before[jumps + 1] = before[jumps], after[jumps + 1]
    velocity = after + before
    velocity /= np.float32(np.median(abs(velocity[::7])) or 1)
    return replace(plain, readout=readout.cumsum(dtype=np.int32), velocity=velocity.view(np.float32).reshape(-1, 2))


def corrected(frame: Readouts, eddy: np.ndarray | None, gains: np.ndarray | None) -> Readouts:
    """The samples where they were really taken, and as a steady scanner would have measured them."""
    if frame.readout is None or frame.velocity is None or eddy is None:
        return frame
    trajectory = frame.trajectory + frame.velocity @ eddy[:4].reshape(2, 2).astype(np.float32)
    if not eddy[4:].any() and gains is None:
        return replace(frame, trajectory=trajectory)
    logarithms = 1j * (frame.velocity @ eddy[4:].astype(np.float32))
    if gains is not None and len(gains) == frame.readout[-1] + 1:
        logarithms += gains.astype(np.complex64)[frame.readout]
    return replace(frame, trajectory=trajectory, kspace=frame.kspace * np.exp(-logarithms))


def searched_eddy(frame: NoncartesianMeasurements) -> np.ndarray | None:
    """The delay alone, if the frame consists of straight spokes and they show a clear one."""
    spokes = as_spokes(frame.trajectory)
    if spokes is None:
        return None
    directions, radii = spokes
    middle = int(abs(radii).argmin())
    window = slice(middle - _HALF_WINDOW, middle + _HALF_WINDOW + 1)
    samples = frame.kspace.reshape(len(frame.kspace), len(directions), -1)[..., window].astype(np.complex128)
    delay = _searched_delay(samples, directions, radii[window])
    return None if delay is None else np.append(delay.ravel(), [0, 0])


class ReadoutFit(NamedTuple):
    """The new `eddy` and `gains`, and the `change` (coil, sample) of the prediction that amounts to the same."""

    eddy: np.ndarray
    gains: np.ndarray
    change: np.ndarray


def fit_readouts(
    readout: np.ndarray,
    velocity: np.ndarray,
    predicted: np.ndarray,
    residual: np.ndarray,
    precision: np.ndarray,
    present: tuple[np.ndarray, np.ndarray],
    parameters: CalibrationParameters,
) -> ReadoutFit:
    """One Gauss–Newton step from the `present` eddy vector and gains.

    `predicted` (3, coil, sample) is the image's k-space, and its slopes along ky and kx. `precision` is the inverse
    variance of each sample's `residual` (coil, sample). The gains have a Gaussian prior, whose variance is that which
    they show beyond chance, so on a steady scanner they stay at zero.
    """
    (eddy, gains), (value, *slopes) = present, predicted
    effects = np.stack(
        [*(along * slope for along in velocity.T for slope in slopes), *(1j * velocity.T[:, None] * value)]
    )
    weights = precision / parameters.correlated_samples
    target, flat = parameters.overshoot * residual, (effects * np.sqrt(weights)).reshape(6, -1)
    normal, drive = (flat.conj() @ flat.T).real, (flat.conj() @ (target * np.sqrt(weights)).ravel()).real

    def by_readout(products: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(gains), complex)
        np.add.at(sums, readout, products.sum(axis=0) * weights)
        return sums

    power, cross = by_readout(abs(value) ** 2).real, np.stack([by_readout(value.conj() * each) for each in effects])
    pull = by_readout(value.conj() * target) + power * gains
    variance = np.full(2, _WIDEST_GAIN**2)
    for _ in range(3):  # Sizes and phases are independent of each other, and each kind has its own variance.
        shrunk = [1 / (power + 1 / each) for each in variance]
        parts = list(zip((cross.real, cross.imag), (pull.real, pull.imag), shrunk, strict=True))
        own = (cross.conj() @ gains).real
        step = np.linalg.solve(
            normal + np.eye(6) - sum((c * s) @ c.T for c, _, s in parts),
            drive + own - sum(c @ (s * p) for c, p, s in parts),
        )
        found = np.array([s * (p - step @ c) for c, p, s in parts])
        variance = (found**2).sum(axis=1) / np.maximum(np.sum(power * np.array(shrunk), axis=1), 1e-9) + 1e-12
    found = (found[0] + 1j * found[1]).astype(complex)
    change = np.tensordot(step, effects, 1) + (found - gains)[readout] * value
    # What all readouts share is the image's.
    return ReadoutFit(eddy + step, found - found.mean(), change)


def as_spokes(trajectory: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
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


def _searched_delay(samples: np.ndarray, directions: np.ndarray, radii: np.ndarray) -> np.ndarray | None:
    """S, from (coil, spoke, sample) around the origin."""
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

    delay = np.array([[_DELAYS[best] + yy, yx], [yx, _DELAYS[best] + xx]])
    is_explained = remaining < max(0.25, 1 - CHANCE_SPOKES / len(directions)) * disagreement[len(_DELAYS) // 2]
    return delay if is_explained and MIN_DELAY < abs(directions @ delay).max() < MAX_DELAY else None
