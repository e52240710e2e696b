"""Arrays of 3-D k-space, as the planes in which they are solved."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.series import MeasuredSeries, ReadOptions, Series
from sblmri.data.settings import Settings
from sblmri.io.arrays.axes import Axes, fitting
from sblmri.io.arrays.centring import find_origins
from sblmri.io.arrays.companions import Companions, each, misfit
from sblmri.io.arrays.stored import NamedArray, Place, StoredArray
from sblmri.io.arrays.variables import Variables
from sblmri.raw.plane_series import plane_series
from sblmri.raw.volume import Planes, split_cartesian

SPACE = ("kz", "y", "x")


def cartesian_volume(
    variables: Variables, kspace: NamedArray, companions: Companions, options: ReadOptions, intro: str
) -> list[Series]:
    options.refuse("a Cartesian volume", "shape")
    shape = depth, height, width = tuple(map(kspace.size, SPACE))
    Settings((depth, height), "cartesian")
    origins = find_origins(kspace, SPACE, options.centring)
    sizes = _sizes(kspace, shape, kspace.size("frame"))
    mask = _fit(companions.mask, "a mask", kspace, sizes, companions.binding, ("frame", "kz", "y"), ("frame", *SPACE))
    maps, reference = fit_images(companions, kspace, shape, kspace.size("frame"))

    def volumes(place: Place) -> Iterator[Planes]:
        patterns, references = each(mask, SPACE, place), each(reference, SPACE, place)
        for index, values in enumerate(kspace.frames(("coil", *SPACE), place)):
            if (pattern := origins.centred_mask(next(patterns), shape)) is not None:
                if (pattern != pattern[..., :1]).any():
                    raise InvalidInputError("mask", "whole readouts", "a mask that changes along x")
                pattern = pattern[..., 0]
            given = None if index else next(each(maps, ("coil", *SPACE), place))
            yield split_cartesian(origins.centred(values), pattern, maps=given, reference=next(references))

    parts = [intro, f"3-D Cartesian k-space, {origins}", f"solved as {width} planes along the readout, x"]
    parts += [f"{role}: {one}" for role, one in (("mask", mask), ("coil maps", maps), ("reference", reference)) if one]
    whole = MeasuredSeries(
        shape=(depth, height),
        count=kspace.size("frame"),
        understood="; ".join(parts),
        doubts=origins.doubts,
        operator="cartesian",
        frames=lambda: iter(()),
    )
    return as_planes(whole, variables, kspace, volumes, width, companions.noise_samples(kspace))


def as_planes(
    whole: MeasuredSeries,
    variables: Variables,
    kspace: NamedArray,
    volumes: Callable[[Place], Iterator[Planes]],
    count: int,
    noise: np.ndarray | None,
) -> list[Series]:
    """The `count` planes of each echo and set. `whole` has what they all have in common."""
    if kspace.size("slice") > 1:
        raise FileError(f"{variables.path.name}: expected one volume, got several slabs in {kspace}")

    def checked(place: Place) -> Iterator[Planes]:
        index = 0
        try:
            for planes in volumes(place):
                if index == 0 and noise is not None:
                    planes = replace(
                        planes, arrays={**planes.arrays, "noise": np.broadcast_to(noise, (count, *noise.shape))}
                    )
                planes.frame(count // 2, whole.shape)
                yield planes
                index += 1
        except InvalidInputError as error:
            raise FileError(f"{variables.path.name}, frame {index}: {error}") from error

    found: list[Series] = []
    for place, identity in kspace.places():
        volume = replace(whole, geometry=variables.geometry(kspace, place), **identity)
        found += plane_series(volume, functools.partial(checked, place), count)
    return found


def fit_images(
    companions: Companions, kspace: NamedArray, shape: tuple[int, ...], count: int
) -> tuple[NamedArray | None, NamedArray | None]:
    """The maps and the reference of a volume of (z, y, x)."""
    maps, sizes = companions.maps, _sizes(kspace, shape, count)
    binding = companions.maps_given or (companions.binding and bool(maps and maps.name == "maps"))
    return (
        _fit(maps, "maps", kspace, sizes, binding, ("coil", *SPACE)),
        _fit(companions.reference, "a reference", kspace, sizes, companions.binding, ("frame", *SPACE)),
    )


def _sizes(kspace: NamedArray, shape: tuple[int, ...], count: int) -> dict[str, int]:
    return dict(zip(SPACE, shape, strict=True)) | {"frame": count, "coil": kspace.size("coil")}


def _fit(
    array: StoredArray | None, role: str, kspace: NamedArray, sizes: dict[str, int], binding: bool, *wanted: Axes
) -> NamedArray | None:
    """The axes are in the order of NumPy, or of MATLAB and BART. The first of each set may be left out."""
    if array is None:
        return None
    orders = [order for axes in wanted for order in (axes, axes[1:])]
    swap = {"x": "y", "y": "x"} if "sample" in kspace.axes else {}
    reversed_orders = [tuple(swap.get(name, name) for name in order[::-1]) for order in orders]
    for named in fitting(array, reversed_orders + orders if array.column_major else orders + reversed_orders, sizes):
        if "coil" not in wanted[0] or named.size("coil") == sizes["coil"]:
            return named
    if binding:
        raise misfit(array, role, f"({', '.join(wanted[0]).replace('kz', 'z')}) = {tuple(sizes[n] for n in wanted[0])}")
    return None
