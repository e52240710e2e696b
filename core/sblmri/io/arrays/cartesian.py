"""Frames from an array of Cartesian k-space."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from sblmri.data import limits
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries, ReadOptions, Series
from sblmri.data.settings import Settings
from sblmri.io.arrays.centring import find_origins
from sblmri.io.arrays.companions import SHARED_MAPS, Companions, checked_frame, each, masks, measured_in
from sblmri.io.arrays.stored import NamedArray, Place
from sblmri.io.arrays.variables import Variables
from sblmri.io.hdf5.arrays import LONGEST_PLAIN_READOUT
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.raw.grid import fit_middle

MASK_MISFITS = "The mask marks zeros of k-space as measured, and leaves out other values. Is it shifted or transposed?"


def cartesian_series(
    variables: Variables, kspace: NamedArray, companions: Companions, options: ReadOptions, intro: str
) -> list[Series]:
    stored = (kspace.size("y"), kspace.size("x"))
    first = next(kspace.frames(("coil", "y", "x")))
    mask = companions.fit_mask(kspace, bool(variables.fastmri))
    origins = find_origins(kspace, ("y", "x"), options.centring)
    keep = options.shape or (variables.fastmri and _fastmri_shape(variables.fastmri.keep, stored)) or stored
    keep = (min(keep[0], stored[0]), min(keep[1], stored[1]))

    # Oversampling along an axis that is measured in full is removed before solving, which loses nothing.
    measured = origins.centred_mask(next(masks(mask)) != 0 if mask else measured_in(first), stored)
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

    noise = companions.noise_samples(kspace)

    def frames(place: Place) -> Iterator[Frame]:
        patterns = masks(mask, place) if mask else itertools.repeat(None)
        references = each(reference, ("y", "x"), place)
        for index, values in enumerate(kspace.frames(("coil", "y", "x"), place)):
            values, pattern = origins.centred(values), origins.centred_mask(next(patterns), stored)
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
                pictures["maps"] = next(each(maps, ("coil", "y", "x"), place))
            fields = {name: fit_middle(picture, shape) for name, picture in pictures.items() if picture is not None}
            first_only = {"noise": noise} if index == 0 else {}
            yield checked_frame(
                kspace.array, index, settings, {"kspace": values, "mask": pattern, **fields, **first_only}
            )

    parts = [intro, f"Cartesian k-space, {origins}"]
    parts.append(f"mask: {mask}" if mask else f"{measured.mean():.0%} of the first frame is measured (not zero)")
    parts += [f"{role}: {named}" for role, named in (("coil maps", maps), ("reference", reference)) if named]
    parts += [] if noise is None else [f"whitened by {noise.shape[1]} noise samples"]
    doubts = origins.doubts + (SHARED_MAPS,) * bool(maps and maps.size("slice") < kspace.size("slice"))
    doubts += (MASK_MISFITS,) * bool(mask and _contradicts(measured, origins.centred_mask(measured_in(first), stored)))
    if options.shape and options.shape != stored and keep == stored:
        doubts += (
            f"The size asked for did nothing: it keeps the middle of the image, which is {stored[0]}×{stored[1]}.",
        )
    if keep != stored:
        parts.append(f"the middle {keep[0]}×{keep[1]} of the image is kept")
    return [
        MeasuredSeries(
            shape=shape,
            count=kspace.size("frame"),
            understood="; ".join(parts),
            geometry=variables.geometry(kspace, place),
            doubts=doubts,
            operator="cartesian",
            frames=functools.partial(frames, place),
            crop=None if keep == shape else keep,
            **identity,
        )
        for place, identity in kspace.places()
    ]


def _contradicts(mask: np.ndarray, nonzero: np.ndarray) -> bool:
    return bool(min(np.sum(mask & ~nonzero), np.sum(nonzero & ~mask)) > 0.1 * nonzero.sum())


def _fastmri_shape(stated: tuple[int, int] | None, stored: tuple[int, int]) -> tuple[int, int]:
    """Without a header, a long readout is taken to be oversampled twice, as all of fastMRI's are."""
    return stated or (stored[0] // 2 if stored[0] > LONGEST_PLAIN_READOUT else stored[0], stored[1])


def _whole_along(pattern: np.ndarray, axis: int) -> bool:
    """Whether every line along `axis` is measured whole or not at all, but for padding and chance zeros."""
    lines = np.moveaxis(pattern != 0, axis, -1)
    used = np.flatnonzero(lines.any(axis=0))
    if not len(used):
        return True
    share = lines[:, used].mean(axis=1)
    return bool(used[-1] - used[0] + 1 == len(used) and ((share == 0) | (share > 0.9)).all())


def _cropped(values: np.ndarray, axes: list[int], shape: tuple[int, int]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return to_kspace(fit_middle(to_image(values, tuple(axes)), shape), tuple(axes))
