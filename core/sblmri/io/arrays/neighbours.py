"""Whether an axis of k-space runs over frames, coils or slices, judged by comparing a few neighbours along it.

Frames show one scene that moves a little. Coils show one scene under smooth gains. Slices show different scenes.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from sblmri.io.arrays.evidence import Pair, centre_of, plane, profiles
from sblmri.io.arrays.stored import StoredArray
from sblmri.operators.fourier import to_image

ALIKE = 0.85
"""Neighbouring frames correlate at least this well."""

SMOOTH_GAIN_LEAVES = 0.4
"""Of the difference between two coils, a smooth gain leaves under 0.3 unexplained; between two frames, over 0.5."""

SAME_EDGES = 0.7
"""The edges of neighbouring frames correlate above 0.9, once shifted to match, and those of thick slices below 0.65."""

UNRELATED = 0.1
"""What the best pair of smooth gains leaves unexplained: under 0.05 between coils, and over 0.15 between slices."""

_REACH = 12
_FEWEST_SAMPLES = 32


class Neighbours:
    """`sample` holds some planes of `pair`, which show where k-space has its centre."""

    def __init__(self, array: StoredArray, pair: Pair, axis: int, sample: np.ndarray) -> None:
        length = array.shape[axis]
        starts = sorted({0, (length - 2) // 4, (length - 2) // 2})
        shift = [len(profile) // 2 - centre_of(profile) for profile in profiles(sample)]
        self._plane = lambda index: np.roll(plane(array, pair, {axis: index}), shift, (0, 1))
        self._far = max(1, length // 3)
        pairs = [[self._plane(start), self._plane(start + 1)] for start in starts]
        self._pairs = [both for both in pairs if all(map(np.any, both))]

    @cached_property
    def sign_of_time(self) -> str | None:
        """Why the axis cannot be coils, if there is a reason."""
        if self._pattern_changes:
            return "the sampling pattern changes along it"
        if any(_moved(*map(_centre, both)) for both in self._pairs[:2]):
            return "neighbours along it show the same scene"
        return None

    @property
    def like_time(self) -> bool:
        """Noise alone can give close coils a sign of time, but those far apart differ by their gains."""
        return bool(self.sign_of_time) and not self.like_coils and not self.differ_by_gains

    @property
    def differ_by_gains(self) -> bool:
        return not _beyond_gain(*self._apart)

    @property
    def unlike_time(self) -> bool:
        if self._pattern_changes or max((_edge_likeness(*both) for both in self._clear), default=1) >= SAME_EDGES:
            return False
        return not any(_edge_likeness(each, second) > ALIKE for first, second in self._clear for each in _turned(first))

    @property
    def unlike_coils(self) -> bool:
        """Coils differ in phase as a rule, so neighbours in phase need less to count against them."""
        in_phase = all(_correlation(*both).real > ALIKE for both in self._clear)
        shares = [share for both in self._clear if (share := _unexplained(*both)) is not None]
        return self.resampled or min(shares, default=0) > UNRELATED * (1 if in_phase else 1.5)

    @property
    def like_coils(self) -> bool:
        """Whether two far apart differ much, and yet only by smooth gains."""
        unexplained = _unexplained(*self._apart)
        return abs(_correlation(*self._apart)) < ALIKE and unexplained is not None and unexplained < UNRELATED / 2

    @property
    def resampled(self) -> bool:
        """Whether the pattern changes by more than the chance zeros of integer samples do."""
        return any(np.sum((a != 0) != (b != 0)) > 0.3 * np.sum((a != 0) | (b != 0)) for a, b in self._pairs)

    @cached_property
    def _apart(self) -> list[np.ndarray]:
        return [_centre(self._plane(index)) for index in (0, self._far)]

    @cached_property
    def _pattern_changes(self) -> bool:
        return any(np.mean((a != 0) != (b != 0)) > 0.02 and np.mean(a != 0) < 0.95 for a, b in self._pairs)

    @cached_property
    def _clear(self) -> list[list[np.ndarray]]:
        """The centres of those pairs in which noise plays no great part."""
        return [list(map(_centre, both)) for both in self._pairs if all(map(_is_clear, both))]


def _centre(kspace: np.ndarray) -> np.ndarray:
    return kspace[tuple(slice(max(0, n // 2 - _REACH), n // 2 + _REACH) for n in kspace.shape)].astype(complex)


def _radius(shape: tuple[int, ...]) -> np.ndarray:
    return np.hypot(*np.ix_(*(np.arange(n) - n // 2 for n in shape)))


def _is_clear(kspace: np.ndarray) -> bool:
    """Whether the centre's detail is well above the level of the outermost samples, which bounds the noise."""
    centre, radius = _centre(kspace), _radius(kspace.shape)
    if np.count_nonzero(centre) < _FEWEST_SAMPLES:
        return False
    outer = kspace[(kspace != 0) & (radius >= np.quantile(radius[kspace != 0], 0.8))]
    detail = np.average(abs(centre) ** 2, weights=_radius(centre.shape) ** 2 * (centre != 0))
    return bool(detail > 10 * np.median(abs(outer) ** 2))


def _correlation(first: np.ndarray, second: np.ndarray) -> complex:
    return complex(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) or 1))


def _edge_likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of the two images' gradients, at the shift where it is best."""
    weight = _radius(first.shape) * ((first != 0) & (second != 0))
    first, second = weight * first, weight * second
    shifted = scipy.fft.fft2(first * second.conj(), np.multiply(first.shape, 4))
    return float(abs(shifted).max() / norms) if (norms := np.linalg.norm(first) * np.linalg.norm(second)) else 1.0


def _turned(kspace: np.ndarray) -> Iterator[np.ndarray]:
    """As if the object had turned about the image's middle or its corner, by up to 45°.

    `nufft.forward` does these sums too, but needs an extra that reading an array must do without.
    """
    places = np.ix_(*(np.arange(n) - n // 2 for n in kspace.shape))
    is_inside = _radius(kspace.shape) < min(kspace.shape) // 2
    centred = to_image(kspace)
    for image in (centred, scipy.fft.ifftshift(centred)):
        for turn in np.exp(1j * np.radians(np.arange(-45, 46, 3))):
            points = (places[0] + 1j * places[1]) * turn
            along_y, along_x = (
                np.exp(-2j * np.pi * np.multiply.outer(part, place.ravel()) / place.size)
                for part, place in zip((points.real, points.imag), places, strict=True)
            )
            yield is_inside * ((along_y @ image) * along_x).sum(axis=-1)


def _patches(kspace: np.ndarray) -> np.ndarray:
    """A smooth gain is a 3×3 convolution here."""
    return sliding_window_view(kspace, (3, 3)).reshape(-1, 9) if min(kspace.shape) >= 3 else np.empty((0, 9))


def _unexplained(first: np.ndarray, second: np.ndarray) -> float | None:
    """1 − ρ² for the largest canonical correlation ρ of their patches, since coils obey c₂·image₁ = c₁·image₂."""
    both = [_patches(first), _patches(second)]
    measured = both[0].all(axis=1) & both[1].all(axis=1)
    if measured.sum() < _FEWEST_SAMPLES:
        return None
    weight = 1 + _radius(first.shape)[1:-1, 1:-1].reshape(-1, 1)
    one, other = (np.linalg.qr((weight * patches)[measured])[0] for patches in both)
    return float(1 - np.linalg.norm(one.conj().T @ other, 2) ** 2)


def _moved(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two k-spaces are alike, and differ by more than a smooth gain."""
    return _correlation(first, second).real > ALIKE and _beyond_gain(first, second)


def _beyond_gain(first: np.ndarray, second: np.ndarray) -> bool:
    patches = _patches(first)
    measured = patches.all(axis=1)
    if measured.sum() < _FEWEST_SAMPLES:
        return False
    patches, target = patches[measured], second[1:-1, 1:-1].ravel()[measured]
    smooth, constant = (
        np.linalg.norm(target - basis @ np.linalg.lstsq(basis, target)[0]) ** 2 for basis in (patches, patches[:, 4:5])
    )
    return bool(smooth > SMOOTH_GAIN_LEAVES * constant or constant < 1e-9 * np.linalg.norm(target) ** 2)
