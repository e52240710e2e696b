"""Finding spikes: single samples that a spark or a loose contact has made far stronger than all round them.

The spectrum of an object has peaks too, at its centre and wherever the object is periodic, as under tagging. But those
spread to neighbouring lines, or come again at the opposite position.
"""

from dataclasses import replace

import numpy as np

from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators.nufft import Shape

PROMINENCE = 16
"""A spike has this many times the energy of every sample near it. Noise alone does that once in 10⁷ samples."""

SHARES = (1e-4, 0.999)
"""Of a frame's energy. A weaker spike does no harm, and a stronger one is all that there is of the image."""

RADIUS = 4
"""In cycles per field of view: what counts as near a sample, and as the centre, where no spike is looked for."""

DISPENSABLE_SHARE = 0.02
"""A spike's whole line is left out if the rest of it holds less of the frame's energy. Solvers prefer whole lines."""

_FLANKS = np.array([-6, -5, -4, -3, 3, 4, 5, 6])
"""Samples along the readout that a spike does not reach, even once the readout has been resampled."""
_MAX_SPIKES = 32


def without_spikes(shape: Shape, frame: KspaceMeasurements) -> tuple[KspaceMeasurements, tuple[str, ...]]:
    """The frame with its spikes left out, and a warning if it had any."""
    energy = _energy(frame.kspace)
    peaks = _prominent(energy)
    peaks = peaks[abs(_positions(shape, frame, peaks)).max(axis=1) > RADIUS] if len(peaks) else peaks
    if not len(peaks):
        return frame, ()
    positions = _positions(shape, frame, np.arange(len(energy)))
    spikes = [index for index in peaks if _is_alone(positions, energy, index)]
    if not spikes:
        return frame, ()
    ky, kx = positions[spikes[0]]
    place = f"at (ky, kx) = ({ky:.0f}, {kx:.0f})"
    found = f"A spike {place} was" if len(spikes) == 1 else f"{len(spikes)} spikes, the strongest {place}, were"
    warning = f"{found} left out of this frame."
    spoiled = np.zeros(len(energy), bool)
    length = frame.kspace.shape[-1]
    for start, at in (divmod(index, length) for index in spikes):
        spoiled.reshape(-1, length)[start, max(at - 2, 0) : at + 3] = True
    if isinstance(frame, CartesianMeasurements):
        return _without_samples(shape, frame, spoiled.reshape(-1, shape[1]), energy.reshape(-1, shape[1])), (warning,)
    kspace = np.ascontiguousarray(frame.kspace[:, ~spoiled])
    return replace(frame, kspace=kspace, trajectory=frame.trajectory[~spoiled]), (warning,)


def _energy(kspace: np.ndarray) -> np.ndarray:
    """Each sample's energy over all coils, in the order of the readouts and on any scale."""
    parts = np.ascontiguousarray(kspace).reshape(len(kspace), -1).view(np.float32)
    with np.errstate(over="ignore"):
        squares = np.einsum("ci,ci->i", parts, parts)
    if not 1e-20 < squares.max(initial=0) < 1e30:
        squares = np.einsum("ci,ci->i", parts, parts, dtype=np.float64)
    return squares[::2] + squares[1::2]


def _prominent(energy: np.ndarray) -> np.ndarray:
    """The peaks that stand out along the readout, strongest first."""
    total = float(energy.sum())
    peaks = np.flatnonzero(energy > SHARES[0] * total)
    flanks, own = energy.take(_FLANKS[:, None] + peaks, mode="wrap").max(axis=0), energy[peaks]
    peaks = peaks[(own > PROMINENCE * flanks) & (flanks > 0) & (own < SHARES[1] * total)]
    beside, own = energy.take(np.array([[-2], [-1], [1], [2]]) + peaks, mode="wrap"), energy[peaks]
    peaks = peaks[(own > beside[:2].max(axis=0)) & (own >= beside[2:].max(axis=0))]
    return peaks[np.argsort(-energy[peaks], kind="stable")[:_MAX_SPIKES]]


def _positions(shape: Shape, frame: KspaceMeasurements, indices: np.ndarray) -> np.ndarray:
    if not isinstance(frame, CartesianMeasurements):
        return frame.trajectory[indices]
    return np.stack([frame.lines[indices // shape[1]] - shape[0] // 2, indices % shape[1] - shape[1] // 2], axis=-1)


def _is_alone(positions: np.ndarray, energy: np.ndarray, index: int) -> bool:
    """Whether a peak also stands out from the nearest other readouts, and from the opposite side of k-space."""
    apart = abs(np.arange(len(energy)) - index)
    distance, opposite = (np.hypot(*(positions - sign * positions[index]).T) for sign in (1, -1))
    others = distance[(apart > 4 * RADIUS) & (energy > 0)]
    if not len(others):
        return False
    near = np.minimum(distance, opposite) <= others.min() + RADIUS / 2
    return bool(energy[index] > PROMINENCE * energy[near & (apart > 2)].max())


def _without_samples(
    shape: Shape, frame: CartesianMeasurements, spoiled: np.ndarray, energy: np.ndarray
) -> CartesianMeasurements:
    rest = np.sum(energy * ~spoiled, axis=1)
    kept = ~spoiled.any(axis=1) | (rest >= DISPENSABLE_SHARE * rest.sum())
    lines, measured = frame.lines[kept], np.zeros(shape, bool)
    measured[lines] = ~spoiled[kept] & (True if frame.mask is None else frame.mask[lines])
    kspace = np.ascontiguousarray(frame.kspace[:, kept] * measured[lines])
    return replace(frame, kspace=kspace, lines=lines, mask=None if measured[lines].all() else measured)
