"""What is done to a frame's samples before any model sees them: coil compression, and the removal of bad ones.

Compression keeps a few orthonormal combinations of the coils. White noise stays white, and the virtual coils' maps are
the same combinations of the real ones, so the model stays exact.

A spike is a sample that a spark or a loose contact has made far stronger than all round it. The spectrum of an object
has peaks too, at its centre and wherever the object is periodic, as under tagging. But those spread to neighbouring
lines, or come again at the opposite position.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sblmri.calibration.coarse_grid import known_in
from sblmri.calibration.parameters import DEFAULTS, CalibrationParameters
from sblmri.data.measurements import KspaceMeasurements
from sblmri.operators.encoding import Encoding

_FLANKS = np.array([-6, -5, -4, -3, 3, 4, 5, 6])
"""Samples along the readout that a spike does not reach, even once the readout has been resampled."""
_MAX_SPIKES = 32
_SHORT_LINE = 0.75
"""Of the usual line's length. The odd sample of integer data is zero by chance."""


def compression_matrix(
    maps: np.ndarray, parameters: CalibrationParameters = DEFAULTS, signal: np.ndarray | None = None, sets: int = 1
) -> np.ndarray:
    """The complex64 (virtual coil, coil) matrix for (coil, y, x) maps; the identity if no coil can be spared.

    `signal` (y, x) is the object's energy, if known. Weak and strong parts count alike, and air does not count.
    """
    coils, height, width = maps.shape
    picked = np.s_[:: 1 + height // 64, :: 1 + width // 64]
    vectors = maps[:, *picked].reshape(coils, -1).astype(np.complex128)
    energy = np.sum(abs(vectors) ** 2, axis=0)
    if not energy.any():
        return np.eye(coils, dtype=np.complex64)
    signal = energy if signal is None else signal[picked].ravel()
    vectors *= np.sqrt(signal / (signal + 0.01 * signal.mean()) / np.where(energy > 0, energy, 1))
    matrix = np.linalg.eigh(vectors @ vectors.conj().T)[1].conj().T
    lost = np.cumsum(abs(matrix @ vectors) ** 2, axis=0)
    generous, lean = (
        np.count_nonzero((lost.sum(1) > mean * lost[-1].sum()) | (lost.max(1) > worst))
        for mean, worst in (parameters.negligible_loss, parameters.small_loss)
    )
    kept = max(lean, generous - generous // 3, min(generous, parameters.ample_coils * sets))
    return np.ascontiguousarray(matrix[::-1][:kept] if kept < coils else np.eye(coils), np.complex64)


def compress(matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """(coil, ...) k-space or maps as a new array (virtual coil, ...)."""
    return (matrix @ array.reshape(len(array), -1)).reshape(len(matrix), *array.shape[1:])


def mixed(matrix: np.ndarray, frame: KspaceMeasurements) -> KspaceMeasurements:
    """The frame as the virtual coils of `matrix` see it."""
    return replace(frame, kspace=compress(matrix, frame.kspace))


def detached(frame: KspaceMeasurements) -> KspaceMeasurements:
    """The frame without what describes its coils, and with its own copy of every array but `kspace`."""
    frame = replace(frame, maps=None, noise=None, calibration=None)
    arrays: dict[str, Any] = {
        n: a.copy() for n, a in vars(frame).items() if isinstance(a, np.ndarray) and n != "kspace"
    }
    return replace(frame, **arrays)


def without_padding(encoding: Encoding) -> KspaceMeasurements:
    """The frame without the zeros that pad its shorter lines, as when calibration lines have only their middle.

    Taken as measurements, they contradict the whole lines beside them. A fully sampled frame is left as it is.
    """
    kspace, (height, width) = encoding.frame.kspace, encoding.shape
    if not encoding.has_whole_lines or kspace.shape[1] == height or kspace[0][:, [width // 8, -1 - width // 8]].all():
        return encoding.frame
    known = known_in(kspace)
    spanned = np.logical_or.accumulate(known, axis=1) & np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    lengths = spanned.sum(axis=1)
    is_short = lengths < _SHORT_LINE * np.median(lengths)
    return encoding.without(~spanned & is_short[:, None]) if is_short.any() else encoding.frame


def without_spikes(encoding: Encoding, parameters: CalibrationParameters) -> tuple[KspaceMeasurements, tuple[str, ...]]:
    """The frame with its spikes left out, and a warning if it had any."""
    frame, energy = encoding.frame, _energy(encoding.frame.kspace)
    peaks = _prominent(energy, parameters)
    if not len(peaks):
        return frame, ()
    positions = encoding.positions
    peaks = peaks[abs(positions[peaks]).max(axis=1) > parameters.spike_radius]
    spikes = [index for index in peaks if _is_alone(positions, energy, index, parameters)]
    if not spikes:
        return frame, ()
    ky, kx = positions[spikes[0]]
    place = f"at (ky, kx) = ({ky:.0f}, {kx:.0f})"
    found = f"A spike {place} was" if len(spikes) == 1 else f"{len(spikes)} spikes, the strongest {place}, were"
    warning = f"{found} left out of this frame."
    spoiled = np.zeros(frame.kspace.shape[1:], bool)
    length = frame.kspace.shape[-1]
    for start, at in (divmod(index, length) for index in spikes):
        spoiled.reshape(-1, length)[start, max(at - 2, 0) : at + 3] = True
    if encoding.lines is not None:
        rest = np.sum(energy.reshape(spoiled.shape) * ~spoiled, axis=1)
        spoiled[spoiled.any(axis=1) & (rest < parameters.dispensable_line * rest.sum())] = True
    return encoding.without(spoiled), (warning,)


def _energy(kspace: np.ndarray) -> np.ndarray:
    """Each sample's energy over all coils, in the order of the readouts and on any scale."""
    parts = np.ascontiguousarray(kspace).reshape(len(kspace), -1).view(np.float32)
    with np.errstate(over="ignore"):
        squares = np.einsum("ci,ci->i", parts, parts)
    if not 1e-20 < squares.max(initial=0) < 1e30:
        squares = np.einsum("ci,ci->i", parts, parts, dtype=np.float64)
    return squares[::2] + squares[1::2]


def _prominent(energy: np.ndarray, parameters: CalibrationParameters) -> np.ndarray:
    """The peaks that stand out along the readout, strongest first."""
    total = float(energy.sum())
    peaks = np.flatnonzero(energy > parameters.spike_shares[0] * total)
    flanks, own = energy.take(_FLANKS[:, None] + peaks, mode="wrap").max(axis=0), energy[peaks]
    peaks = peaks[
        (own > parameters.spike_prominence * flanks) & (flanks > 0) & (own < parameters.spike_shares[1] * total)
    ]
    beside, own = energy.take(np.array([[-2], [-1], [1], [2]]) + peaks, mode="wrap"), energy[peaks]
    peaks = peaks[(own > beside[:2].max(axis=0)) & (own >= beside[2:].max(axis=0))]
    return peaks[np.argsort(-energy[peaks], kind="stable")[:_MAX_SPIKES]]


def _is_alone(positions: np.ndarray, energy: np.ndarray, index: int, parameters: CalibrationParameters) -> bool:
    """Whether a peak also stands out from the nearest other readouts, and from the opposite side of k-space."""
    apart = abs(np.arange(len(energy)) - index)
    distance, opposite = (np.hypot(*(positions - sign * positions[index]).T) for sign in (1, -1))
    others = distance[(apart > 4 * parameters.spike_radius) & (energy > 0)]
    if not len(others):
        return False
    near = np.minimum(distance, opposite) <= others.min() + parameters.spike_radius / 2
    return bool(energy[index] > parameters.spike_prominence * energy[near & (apart > 2)].max())
