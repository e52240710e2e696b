"""Coil maps from a file of their own, for an input that holds none."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries, ReadOptions, Series
from sblmri.data.settings import Settings
from sblmri.io.arrays.axes import Axes, fitting
from sblmri.io.arrays.companions import SHARED_MAPS, checked_frame, misfit
from sblmri.io.arrays.stored import NamedArray, Place, StoredArray
from sblmri.io.arrays.variables import open_role
from sblmri.raw.volume import check_maps

_SLICE = ("coil", "y", "x")
_VOLUME = ("coil", "kz", "y", "x")


def with_maps(found: list[Series], options: ReadOptions) -> list[Series]:
    """Each series with its share of the maps on its first frame."""
    if options.maps is None:
        return found
    array = open_role(options.maps, "maps", options.max_unpacked_bytes)
    slices = sorted({series.slice for series in found})

    @functools.cache
    def volume(maps: NamedArray) -> np.ndarray:
        check_maps(values := next(maps.frames(_VOLUME)))
        return values

    def own(maps: NamedArray, series: Series) -> np.ndarray | None:
        number = slices.index(series.slice)
        if series.plane_of:
            plane = volume(maps).take(number, axis=-1 if series.plane_of == "x" else 1)
            return plane if plane.any() else None
        return next(maps.frames(_SLICE, Place(number)))

    def given(series: Series) -> Series:
        if not isinstance(series, MeasuredSeries):
            return series
        maps = _fitted(array, series, len(slices))
        is_shared = not series.plane_of and maps.size("slice") < len(slices)
        return replace(
            series,
            understood=f"{series.understood}; coil maps: {maps}",
            doubts=series.doubts + (SHARED_MAPS,) * is_shared,
            frames=functools.partial(_frames, series, array, functools.partial(own, maps, series)),
        )

    return list(map(given, found))


def _fitted(array: StoredArray, series: Series, count: int) -> NamedArray:
    """The axes are in NumPy's order, or in that of the MATLAB and BART files that sblmri writes."""
    ours: list[Axes]
    theirs: list[Axes]
    if series.plane_of == "x":
        sizes = dict(zip(_VOLUME[1:], (*series.shape, count), strict=True))
        ours, theirs = [_VOLUME], [("x", "y", "kz", "coil"), ("y", "x", "kz", "coil")]
    elif series.plane_of == "z":
        sizes = dict(zip(_VOLUME[1:], (count, *series.shape), strict=True))
        ours, theirs = [_VOLUME], [("y", "x", "kz", "coil")]
    else:
        sizes = dict(zip("yx", series.shape, strict=True)) | {"slice": count}
        ours, theirs = [_SLICE, ("slice", *_SLICE), ("y", "x")], [("y", "x", "coil"), ("y", "x", "coil", "slice")]
    if not (found := fitting(array, theirs + ours if array.column_major else ours + theirs, sizes)):
        space = ", ".join(ours[0][1:]).replace("kz", "z")
        raise misfit(array, "maps", f"(coil, {space}) with ({space}) = {tuple(sizes[name] for name in ours[0][1:])}")
    return found[0]


def _frames(series: MeasuredSeries, array: StoredArray, maps: Callable[[], np.ndarray | None]) -> Iterator[Frame]:
    rest, settings = series.frames(), Settings(series.shape, series.operator)
    for first in itertools.islice(rest, 1):
        yield replace(checked_frame(array, 0, settings, {**first.fields(), "maps": maps()}), warnings=first.warnings)
    yield from rest
