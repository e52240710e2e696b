"""Frames from an array of Cartesian k-space."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from sblmri.data import limits
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.frames import Frame
from sblmri.data.series import Centring, MeasuredSeries, ReadOptions, Series, per_slice
from sblmri.data.settings import Settings
from sblmri.io.arrays import evidence
from sblmri.io.arrays.companions import Companions, checked_frame, each, masks, measured_in
from sblmri.io.arrays.stored import NamedArray
from sblmri.io.arrays.variables import Variables
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.raw.grid import fit_middle

_CENTRINGS = {
    "centred": "centred",
    "uncentred": "uncentred, as from fft2(image)",
    "kspace-only": "centred as from fftshift(fft2(image))",
    "image-only": "uncentred, as from fft2(ifftshift(image))",
}


def cartesian_series(
    variables: Variables, kspace: NamedArray, companions: Companions, options: ReadOptions, intro: str
) -> list[Series]:
    stored = (kspace.size("y"), kspace.size("x"))
    if kspace.size("coil") > limits.MAX_COILS:
        raise FileError(f"{variables.path.name}: expected at most {limits.MAX_COILS} coils, got {kspace}; see --axes")
    first = next(kspace.frames(("coil", "y", "x")))
    mask = companions.fit_mask(kspace, bool(variables.fastmri))
    centring, doubt = (options.centring, "") if options.centring else _centring(kspace, first)
    keep = options.shape or (variables.fastmri and _fastmri_shape(variables.fastmri.keep, stored)) or stored
    keep = (min(keep[0], stored[0]), min(keep[1], stored[1]))

    # Oversampling along an axis that is measured in full is removed before solving, which loses nothing.
    measured = np.broadcast_to(next(masks(mask)) != 0, stored) if mask else measured_in(first)
    cut = [axis for axis in (-2, -1) if keep[axis] < stored[axis] and _whole_along(measured, axis)]
    shape = (keep[0] if -2 in cut else stored[0], keep[1] if -1 in cut else stored[1])
    if max(shape) > limits.MAX_SIDE:
        found = f"{variables.path.name}: {kspace} is larger than {limits.MAX_SIDE}×{limits.MAX_SIDE}"
        if options.shape:
            raise FileError(f"{found}, and only a fully sampled axis can be cropped before solving")
        halved = "x".join(str(n // 2 if n > limits.MAX_SIDE else n) for n in stored)
        raise AmbiguousFileError(found, "shape", [(halved, "the middle of the image, without 2× oversampling")])
    settings = Settings(shape, "cartesian")
    maps = companions.fit_maps(kspace, stored, shape)
    reference = companions.fit_reference(kspace, stored, kspace.size("frame"))

    def frames(slice_index: int) -> Iterator[Frame]:
        patterns = masks(mask, slice_index) if mask else itertools.repeat(None)
        references = each(reference, ("y", "x"), slice_index)
        for index, values in enumerate(kspace.frames(("coil", "y", "x"), slice_index)):
            values, pattern = _centred(values, next(patterns), centring)
            if cut:
                pattern = measured_in(values) if pattern is None else pattern
                if not all(_whole_along(pattern, axis) for axis in cut):
                    raise FileError(f"{variables.path.name}, frame {index}: a cropped axis is not measured in full")
                values, pattern = (
                    _cropped(values, cut, shape),
                    np.broadcast_to(pattern.any(tuple(cut), keepdims=True), shape),
                )
            pictures = {"reference": next(references)}
            if index == 0:
                pictures["maps"] = next(each(maps, ("coil", "y", "x"), slice_index))
            fields = {name: fit_middle(picture, shape) for name, picture in pictures.items() if picture is not None}
            yield checked_frame(kspace.array, index, settings, {"kspace": values, "mask": pattern, **fields})

    parts = [intro, f"Cartesian k-space, {_CENTRINGS[centring]}{doubt}"]
    parts.append(f"mask: {mask}" if mask else f"{measured.mean():.0%} of the first frame is measured (not zero)")
    parts += [f"{role}: {named}" for role, named in (("coil maps", maps), ("reference", reference)) if named]
    if keep != stored:
        parts.append(f"the middle {keep[0]}×{keep[1]} of the image is kept")
    series = functools.partial(
        MeasuredSeries,
        shape=shape,
        count=kspace.size("frame"),
        understood="; ".join(parts),
        geometry=variables.geometry(),
        operator="cartesian",
        crop=None if keep == shape else keep,
    )
    return [series(label=label, frames=functools.partial(frames, i)) for i, label in per_slice(kspace.size("slice"))]


def _fastmri_shape(stated: tuple[int, int] | None, stored: tuple[int, int]) -> tuple[int, int]:
    """Without a header, a readout too long to solve is taken to be oversampled twice, as all of fastMRI's are."""
    return stated or (stored[0] // 2 if stored[0] > limits.MAX_SIDE else stored[0], stored[1])


def _whole_along(pattern: np.ndarray, axis: int) -> bool:
    """Whether every line along `axis` is measured whole or not at all, but for padding and chance zeros."""
    lines = np.moveaxis(pattern != 0, axis, -1)
    used = np.flatnonzero(lines.any(axis=0))
    if not len(used):
        return True
    share = lines[:, used].mean(axis=1)
    return bool(used[-1] - used[0] + 1 == len(used) and ((share == 0) | (share > 0.9)).all())


def _centring(kspace: NamedArray, first: np.ndarray) -> tuple[Centring, str]:
    """The centring that the values show, and any doubt about it."""
    pair = (kspace.axes.index("y"), kspace.axes.index("x"))
    stack = np.concatenate([evidence.normalised(first[:: -(-len(first) // 8)]), evidence.planes(kspace.array, pair)])
    if "complex" in kspace.axes:
        stack = stack[:-3]
    found = evidence.focus(stack)
    wraps = evidence.wraps_around(stack)
    if not (found.ends > np.maximum(0.5, 3 * found.middle)).all():
        return "centred", " (its image lies around the corners: if that is wrong, add --centring kspace-only)" * bool(
            wraps
        )
    if wraps is None:
        problem = f"{kspace.array.path.name}: k-space has its centre at index 0, but does not show the image's origin"
        choices = [("uncentred", "made by fft2(image)"), ("image-only", "made by fft2(ifftshift(image))")]
        raise AmbiguousFileError(problem, "centring", choices)
    return "uncentred" if wraps else "image-only", " (its energy lies at index 0; --centring says otherwise)"


def _centred(values: np.ndarray, mask: np.ndarray | None, centring: Centring) -> tuple[np.ndarray, np.ndarray | None]:
    """(coil, y, x) k-space and its (y, x) mask, with both origins at N // 2."""
    mask = None if mask is None else np.broadcast_to(mask, values.shape[1:])
    if centring in ("uncentred", "image-only"):
        values, mask = np.fft.fftshift(values, (1, 2)), None if mask is None else np.fft.fftshift(mask)
    if centring in ("uncentred", "kspace-only"):
        y, x = ((np.arange(n) - n // 2) * (n // 2) / n for n in values.shape[1:])
        with np.errstate(all="ignore"):
            values = values * np.exp(2j * np.pi * (y[:, None] + x))
    return values, mask


def _cropped(values: np.ndarray, axes: list[int], shape: tuple[int, int]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return to_kspace(fit_middle(to_image(values, tuple(axes)), shape), tuple(axes))
