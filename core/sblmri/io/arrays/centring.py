"""Where Cartesian k-space and its image have their origin along each axis: at N // 2, as the solver needs, or at 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.io.arrays import evidence
from sblmri.io.arrays.stored import NamedArray

EMPTY = 1 / 30
"""An image whose middle has less than this share of the energy at its border lies around the border."""

DIM = 1 / 4
"""Up to this share it may do so. But surface coils around a tight field of view can give that too."""

AIR = 0.01
"""Above the noise, air has less than this share of the image's bright values. The dimmest tissue has more."""

_LEAST_REACH, _COARSE = 6, 32
_NAMES = {
    (False, False): "centred",
    (True, True): "uncentred",
    (False, True): "kspace-only",
    (True, False): "image-only",
}
"""By whether k-space, and the image, have their origin at 0."""

_MEANINGS = {
    "centred": "as from fftshift(fft2(ifftshift(image)))",
    "uncentred": "as from fft2(image)",
    "kspace-only": "as from fftshift(fft2(image))",
    "image-only": "as from fft2(ifftshift(image))",
}


@dataclass(frozen=True)
class Origins:
    """`centrings` has one name for each of the last axes."""

    centrings: tuple[str, ...]
    doubts: tuple[str, ...] = ()

    def __str__(self) -> str:
        name = _spelled(self.centrings)
        return name if name == "centred" else f"read with --centring {name} ({_meaning(self.centrings)})"

    def centred(self, kspace: np.ndarray) -> np.ndarray:
        if axes := self._axes("uncentred", "image-only"):
            kspace = np.fft.fftshift(kspace, axes)
        for axis in self._axes("uncentred", "kspace-only"):
            n = kspace.shape[axis]
            ramp = np.exp(2j * np.pi * (np.arange(n) - n // 2) * (n // 2) / n)
            with np.errstate(all="ignore"):
                kspace = kspace * ramp.reshape(n, *[1] * (-1 - axis))
        return kspace

    def centred_mask(self, mask: np.ndarray | None, shape: tuple[int, ...]) -> Any:
        if mask is None:
            return None
        mask, axes = np.broadcast_to(mask, shape), self._axes("uncentred", "image-only")
        return np.fft.fftshift(mask, axes) if axes else mask

    def _axes(self, *names: str) -> list[int]:
        return [axis for axis in range(-len(self.centrings), 0) if self.centrings[axis] in names]


def find_origins(kspace: NamedArray, axes: tuple[str, ...], stated: str | None) -> Origins:
    """As stated, or else as the values show: k-space peaks at its origin, and an object lies around the image's."""
    if stated:
        names = tuple(stated.split(","))
        if len(names) not in (1, len(axes)):
            raise InvalidInputError("--centring", f"one value, or one for each of {', '.join(axes)}", repr(stated))
        return Origins(names * (len(axes) // len(names)))
    stack = _sample(kspace, axes)
    is_long = np.array(stack.shape[1:]) >= 8
    k_middle, k_start = evidence.focus(stack)
    k_at_zero = k_start > np.maximum(0.5, 3 * k_middle)
    k_at_zero &= is_long | k_at_zero.all()
    # Without a shift, the middle of the image comes out at index 0.
    border, middle = evidence.focus(scipy.fft.ifftn(stack, axes=range(1, stack.ndim)))
    misfits = _misfits(stack, axes, middle)
    ratio = (middle + 1e-12) / (border + 1e-12)
    suspect = (ratio < DIM) & (border > 1 / 8) & is_long
    if not k_at_zero.any() and not _has_air_in_middle(stack)[is_long & (ratio < 1)].any():
        return Origins(("centred",) * len(axes), misfits)

    def named(image_at_zero: Any) -> tuple[str, ...]:
        both = np.broadcast_arrays(k_at_zero, image_at_zero)
        return tuple(_NAMES[bool(k), bool(image)] for k, image in zip(*both, strict=True))

    def found(image_at_zero: Any) -> Origins:
        shifted = " and ".join(np.array(axes)[np.not_equal(named(image_at_zero), "centred")])
        value = _spelled(named(image_at_zero))
        doubt = f"The k-space was not centred along {shifted}, and was read with --centring {value}."
        return Origins(named(image_at_zero), (*misfits, doubt))

    is_sure = (suspect & (ratio < EMPTY)).any()
    if k_at_zero.all() and (ratio < 1).all() and ratio.prod() < 1 / 16:
        return found(True)
    if (is_sure or (k_at_zero.any() and suspect.any())) and ((ratio < 1 / 2) | (ratio > 2)).all():
        return found(ratio < 1)
    if k_at_zero.any() and ratio.prod() > 4 and not suspect.any():
        return found(False)
    if k_at_zero.any() or is_sure:
        choices = dict.fromkeys(map(named, (True, suspect, k_at_zero, False)))
        problem = f"{kspace.array.path.name}: k-space is not centred, and does not show the image's origin"
        raise AmbiguousFileError(problem, "centring", [(_spelled(names), _meaning(names)) for names in choices])
    if not suspect.any() and not ((ratio < 1).all() and ratio.prod() < 1 / 3 and is_long.all()):
        return Origins(named(False), misfits)
    advice = (
        f"If it is shifted by half the field of view, add --centring {_spelled(named(suspect | (ratio < 1).all()))}."
    )
    return Origins(named(False), (*misfits, f"The image is brighter at its border than in its middle. {advice}"))


def _has_air_in_middle(stack: np.ndarray) -> np.ndarray:
    """For each axis of centred k-space, whether the image has more air across its middle than along its border.

    A shifted image has. A body near its surface coils is dim in the middle too, but there it is tissue. Aliasing
    fills air, so the image is that of the fully sampled centre, and without one nothing can be ruled out.
    """
    centre, rest, measured = stack, stack, np.asarray(stack.any(axis=0))
    whole = [
        reach
        for reach in range(_LEAST_REACH, _COARSE // 2 + 1)
        if measured[tuple(slice(max(0, n // 2 - reach), n // 2 + reach + 1) for n in measured.shape)].mean() > 0.95
    ]
    if not whole:
        return np.ones(measured.ndim, bool)
    for axis, n in enumerate(stack.shape[1:], 1):
        offsets = np.arange(n) - n // 2
        near = np.flatnonzero(abs(offsets) <= max(whole))
        window = np.cos(np.pi * offsets[near] / (len(near) + 1)).reshape(-1, *[1] * (stack.ndim - 1 - axis))
        centre, rest = centre.take(near, axis) * window, rest.take(np.flatnonzero(abs(offsets) >= n // 4), axis)
    image = np.linalg.norm(scipy.fft.ifftn(centre, axes=range(1, stack.ndim), norm="ortho"), axis=0)
    outer = np.linalg.norm(rest, axis=0)
    noise = np.quantile(outer[outer > 0], 0.25) if outer.any() else 0
    air = image < AIR * np.quantile(image, 0.98) + min(noise, np.quantile(image, 0.05))
    shares = [np.moveaxis(air, axis, 0).reshape(n, -1).mean(axis=1) for axis, n in enumerate(air.shape)]
    middle, border = (np.array([np.roll(s, 1 - at * (len(s) // 2))[:3].max() for s in shares]) for at in (0, 1))
    return middle > np.maximum(0.6, border + 0.1)


def _sample(kspace: NamedArray, axes: tuple[str, ...]) -> np.ndarray:
    """Some coils of the first frame, and for a plane some later frames."""
    first = next(kspace.frames(("coil", *axes)))
    stack = evidence.normalised(first[:: -(-len(first) // (8 if len(axes) == 2 else 4))])
    if len(axes) > 2:
        return stack
    return np.concatenate([stack, evidence.planes(kspace.values, (kspace.axes.index("y"), kspace.axes.index("x")))])


def _misfits(stack: np.ndarray, axes: tuple[str, ...], spectral: np.ndarray) -> tuple[str, ...]:
    """The axes that no shift would centre. `spectral` is the share of the energy that an FFT gathers along each."""
    profiles, found = evidence.profiles(stack), []
    centres = list(map(evidence.centre_of, profiles))
    shares = list(map(evidence.around, profiles, centres))
    for name, n, centre, share, transformed in zip(axes, stack.shape[1:], centres, shares, spectral, strict=True):
        if n >= 8 and share < 0.5 < min(transformed, max(shares)):
            found.append(
                f"Along {name} the values do not look like Cartesian k-space. An axis that has had its FFT must be "
                "taken back, and spokes need --trajectory."
            )
        elif centre not in (0, n // 2):
            found.append(
                f"K-space peaks at index {centre} of {n} along {name}, and not in the middle. Partial Fourier or an "
                "asymmetric echo needs zeros for the missing side, and samples off the grid need --trajectory."
            )
    return tuple(found)


def _spelled(centrings: tuple[str, ...]) -> str:
    return centrings[0] if len(set(centrings)) == 1 else ",".join(centrings)


def _meaning(centrings: tuple[str, ...]) -> str:
    return _MEANINGS[centrings[0]] if len(set(centrings)) == 1 else "for " + ", ".join("zyx"[-len(centrings) :])
