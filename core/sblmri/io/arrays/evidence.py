"""What an array's values say about its layout. Each test reads a few planes, however long the array is."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from sblmri.data.file_errors import MAX_FRAME_VALUES, check_size
from sblmri.io.arrays.stored import StoredArray

Pair = tuple[int, int]

ALIKE = 0.85
"""Neighbouring frames correlate at least this well."""

SMOOTH_GAIN_LEAVES = 0.4
"""Of the difference between two coils, a smooth gain leaves under 0.3 unexplained; between two frames, over 0.5."""


class Focus(NamedTuple):
    """For each of two axes, the share of the energy in the eighth around its middle, and around its ends."""

    middle: np.ndarray
    ends: np.ndarray

    @property
    def score(self) -> float:
        """Near 1 for k-space, and 1/64 for noise."""
        return float(max(self.middle.prod(), self.ends.prod()))


def plane(array: StoredArray, pair: Pair, positions: dict[int, int] | None = None, share: float = 0.0) -> np.ndarray:
    """The plane of two axes, with a peak of 1, at `positions` on the other axes or else at `share` of them."""
    check_size(array.path, "values in a plane", array.shape[pair[0]] * array.shape[pair[1]], MAX_FRAME_VALUES // 4)
    at = {axis: int(share * (n - 1)) for axis, n in enumerate(array.shape)} | (positions or {})
    values = array.read(tuple(slice(None) if axis in pair else slice(i, i + 1) for axis, i in at.items()))
    return normalised(np.moveaxis(values, pair, (0, 1)).reshape(array.shape[pair[0]], -1))


def planes(array: StoredArray, pair: Pair) -> np.ndarray:
    """The first, a middle and the last plane."""
    return np.stack([plane(array, pair, share=share) for share in (0, 0.5, 1)])


def focus(stack: np.ndarray) -> Focus:
    energy = np.square(abs(stack)).sum(axis=0)
    profiles = [energy.sum(axis=1 - axis) / (energy.sum() or 1) for axis in (0, 1)]
    return Focus(*(np.array([_around(p, origin * (len(p) // 2)) for p in profiles]) for origin in (1, 0)))


def spectral_focus(stack: np.ndarray) -> float:
    """The score that the planes' spectra would get: near 1 for images."""
    return float(focus(scipy.fft.fft2(stack)).ends.prod())


def peaks_in_middle(stack: np.ndarray) -> bool:
    energy = np.square(abs(stack)).sum(axis=0)
    return bool(energy[energy.shape[0] // 2, energy.shape[1] // 2] > np.sort(energy, axis=None)[-2])


def readout_axis(stack: np.ndarray) -> int | None:
    """The axis, 0 or 1, along which every line passes through the centre of k-space, as spokes and spiral arms do."""
    found = focus(stack)
    for axis in (0, 1):
        peaks = abs(stack).max(axis=(0, 1 + axis))
        if max(found.middle[axis], found.ends[axis]) > 0.6 and np.quantile(peaks, 0.1) > 0.4 * peaks.max():
            return axis
    return None


def still_axis(array: StoredArray) -> int | None:
    """The axis along which images change far less than along any other, as they do over time."""
    check = [max(1, n // 16) for n in array.shape]
    if np.prod([n / step for n, step in zip(array.shape, check, strict=True)]) > 2**22:
        return None
    sample = abs(normalised(array.read(tuple(slice(None, None, step) for step in check))))
    changes = sorted((sample.var(axis=axis).mean(), axis) for axis, n in enumerate(array.shape) if n > 1)
    return changes[0][1] if len(changes) > 1 and changes[0][0] < 0.5 * changes[1][0] else None


def sign_of_time(array: StoredArray, pair: Pair, axis: int, at_ends: bool = False) -> str | None:
    """Why `axis` of k-space must be time and cannot be coils, if there is a reason."""
    length = array.shape[axis]
    starts = sorted({0, (length - 2) // 4, (length - 2) // 2})
    pairs = [[plane(array, pair, {axis: start + step}) for step in (0, 1)] for start in starts]
    pairs = [[np.fft.fftshift(k) if at_ends else k for k in both] for both in pairs if all(k.any() for k in both)]
    for first, second in pairs:
        changed = (first != 0) != (second != 0)
        if changed.mean() > 0.02 and np.mean(first != 0) < 0.95:
            return "the sampling pattern changes along it"
    if any(_moved(first, second) for first, second in pairs[:2]):
        return "neighbours along it show the same scene"
    return None


def wraps_around(stack: np.ndarray) -> bool | None:
    """Whether the images of k-space lie around their corners (True) or their middle (False), if that is plain."""
    energy = np.square(abs(scipy.fft.ifft2(stack))).sum(axis=0)
    edges = []
    for axis in (0, 1):
        profile = energy.sum(axis=axis)
        # Without a shift, the middle of the image comes out at index 0.
        edges.append((_around(profile, len(profile) // 2), _around(profile, 0)))
    border, middle = np.array(edges).T
    if (middle < border).all() and middle.prod() < border.prod() / 16:
        return True
    return False if border.prod() < middle.prod() / 4 else None


def _around(profile: np.ndarray, origin: int) -> float:
    reach = max(len(profile) // 16, min(1, len(profile) // 8))
    return float(profile.take(range(origin - reach, origin + reach + 1), mode="wrap").sum())


def normalised(values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = np.nan_to_num(values.astype(np.complex128), nan=0, posinf=0, neginf=0)
        peak = max(abs(values.real).max(), abs(values.imag).max(), 1e-300)
        return (values / peak).astype(np.complex64)


def _moved(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two k-spaces are alike, and differ by more than a smooth gain, which is a 3×3 convolution here."""
    middle = tuple(slice(max(0, n // 2 - 12), n // 2 + 12) for n in first.shape)
    first, second = first[middle].astype(complex), second[middle].astype(complex)
    if np.vdot(first, second).real <= ALIKE * np.linalg.norm(first) * np.linalg.norm(second) or min(first.shape) < 3:
        return False
    patches = np.lib.stride_tricks.sliding_window_view(first, (3, 3)).reshape(-1, 9)
    measured = patches.all(axis=1)
    if measured.sum() < 32:
        return False
    patches, target = patches[measured], second[1:-1, 1:-1].ravel()[measured]
    smooth, constant = (
        np.linalg.norm(target - basis @ np.linalg.lstsq(basis, target)[0]) ** 2 for basis in (patches, patches[:, 4:5])
    )
    return bool(smooth > SMOOTH_GAIN_LEAVES * constant or constant < 1e-9 * np.linalg.norm(target) ** 2)
