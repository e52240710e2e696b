"""What an array's values say about its layout. Each test reads a few planes, however long the array is."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from sblmri.data.file_errors import MAX_FRAME_VALUES, check_size
from sblmri.io.arrays.stored import NamedArray, StoredArray

Pair = tuple[int, int]

LONG_AXIS = 32
"""Along a shorter axis, which may be of coils, energy can gather anywhere by chance."""


class Focus(NamedTuple):
    """For each axis, the share of the energy in the eighth around its middle, and around its ends."""

    middle: np.ndarray
    ends: np.ndarray

    @property
    def score(self) -> float:
        """Near 1 for k-space, and 1/64 for noise."""
        return float(max(self.middle.prod(), self.ends.prod()))


def plane(array: StoredArray, pair: Pair, positions: dict[int, int] | None = None, share: float = 0.0) -> np.ndarray:
    """The plane of two axes, with a peak of 1, at `positions` on the other axes or else at `share` of them."""
    check_size(array.path, "values in a plane", array.shape[pair[0]] * array.shape[pair[1]], MAX_FRAME_VALUES // 8)
    at = {axis: int(share * (n - 1)) for axis, n in enumerate(array.shape)} | (positions or {})
    values = array.read(tuple(slice(None) if axis in pair else slice(i, i + 1) for axis, i in at.items()))
    return normalised(np.moveaxis(values, pair, (0, 1)).reshape(array.shape[pair[0]], -1))


def planes(array: StoredArray, pair: Pair) -> np.ndarray:
    """The first, a middle and the last plane."""
    return np.stack([plane(array, pair, share=share) for share in (0, 0.5, 1)])


def profiles(stack: np.ndarray) -> list[np.ndarray]:
    """For each axis but the first, the share of the energy at each index."""
    energy = np.square(abs(stack)).sum(axis=0)
    energy = energy / (energy.sum() or 1)
    return [np.moveaxis(energy, axis, 0).reshape(n, -1).sum(axis=1) for axis, n in enumerate(energy.shape)]


def focus(stack: np.ndarray) -> Focus:
    along = profiles(stack)
    return Focus(*(np.array([around(p, origin * (len(p) // 2)) for p in along]) for origin in (1, 0)))


def centre_of(profile: np.ndarray) -> int:
    """Where k = 0 lies: in the middle, at the start, or, if far more energy gathers elsewhere, at the peak."""
    usual, peak = max((len(profile) // 2, 0), key=lambda at: around(profile, at)), int(profile.argmax())
    is_elsewhere = len(profile) >= LONG_AXIS and around(profile, peak) > max(0.25, 2 * around(profile, usual))
    return peak if is_elsewhere else usual


def loose_focus(stack: np.ndarray) -> float:
    """The score of k-space whose centre may lie anywhere."""
    return math.prod(around(profile, centre_of(profile)) for profile in profiles(stack))


def spectral_focus(stack: np.ndarray) -> float:
    """The score that the planes' spectra would get: near 1 for images."""
    return float(focus(scipy.fft.fft2(stack)).ends.prod())


def peaks_in_middle(stack: np.ndarray) -> bool:
    energy = np.square(abs(stack)).sum(axis=0)
    return bool(energy[energy.shape[0] // 2, energy.shape[1] // 2] > np.sort(energy, axis=None)[-2])


def readout_axis(stack: np.ndarray) -> int | None:
    """The axis, 0 or 1, along which every line passes through the centre of k-space, as spokes and spiral arms do."""
    for axis in (0, 1):
        peaks, profile = abs(stack).max(axis=(0, 1 + axis)), np.square(abs(stack)).sum(axis=(0, 2 - axis))
        # A spiral may linger near the centre, so along a long axis less need gather there.
        least = (0.3 if len(profile) >= 4 * LONG_AXIS else 0.6) * profile.sum()
        if around(profile, int(profile.argmax())) > least and np.quantile(peaks, 0.1) > 0.4 * peaks.max():
            return axis
    return None


def still_axis(array: StoredArray) -> int | None:
    """The axis along which images change far less than along any other, as they do over time.

    Where noise fills part of the picture, as in phase images, it is the axis with the smallest change in most pixels.
    """
    check = [max(1, n // 16) for n in array.shape]
    if np.prod([n / step for n, step in zip(array.shape, check, strict=True)]) > 2**22:
        return None
    sample = abs(normalised(array.read(tuple(slice(None, None, step) for step in check))))
    spreads = {axis: sample.var(axis=axis, keepdims=True) for axis, n in enumerate(array.shape) if n > 1}
    still, *others = sorted(spreads, key=lambda axis: spreads[axis].mean())
    if others and spreads[still].mean() < 0.5 * spreads[others[0]].mean():
        return still
    for axis, own in spreads.items():
        votes = [
            np.mean(10 * own < other) - np.mean(10 * other < own) for other in spreads.values() if other is not own
        ]
        if votes and min(votes) > 0.1:
            return axis
    return None


def gathers_along(array: StoredArray, pair: Pair, axis: int) -> bool:
    """Whether k-space peaks at the middle of a third axis too, or at its start, as that of a volume does."""
    length = array.shape[axis]
    for origin in (1, 0):
        at = {one: origin * (array.shape[one] // 2) for one in pair}
        index = [slice(at.get(one, 0), at.get(one, 0) + 1) for one in range(len(array.shape))]
        index[axis] = slice(None)
        energy = np.square(abs(normalised(array.read(tuple(index))))).ravel()
        middle = origin * (length // 2)
        peak = abs(plane(array, pair, {axis: middle}))[at[pair[0]], at[pair[1]]]
        if peak > 0.5 and energy.argmax() == middle and around(energy, middle) > 0.7 * energy.sum():
            return True
    return False


def is_spectrum(array: StoredArray, pair: Pair, positions: dict[int, int]) -> bool:
    """Whether the energy of one plane gathers along both of its axes."""
    return all(around(own, centre_of(own)) > 0.4 for own in profiles(plane(array, pair, positions)[None]))


def partition_energies(kspace: NamedArray) -> np.ndarray:
    """The first frame's energy along `kz`. Partitions are strongest at kz = 0, as coils and frames are not."""
    others = [name for name in kspace.axes if name in ("coil", "y", "x", "spoke", "sample")]
    first = normalised(next(kspace.frames(("kz", *others))))
    return np.square(abs(first)).reshape(len(first), -1).sum(axis=1)


def around(profile: np.ndarray, origin: int) -> float:
    """The sum over the eighth of a circular profile that lies around `origin`."""
    reach = max(len(profile) // 16, min(1, len(profile) // 8))
    return float(profile.take(range(origin - reach, origin + reach + 1), mode="wrap").sum())


def normalised(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = np.nan_to_num(values.astype(np.complex128), nan=0, posinf=0, neginf=0)
        peak = max(abs(values.real).max(), abs(values.imag).max(), 1e-300)
        return (values / peak).astype(np.complex64)
