"""Each frame's time and place, from the arrays of those names beside the k-space or images."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.frames import Frame
from sblmri.data.kspace_fields import stamp_fields
from sblmri.data.series import ImageSeries, MeasuredSeries, Series
from sblmri.data.stamp import Stamp
from sblmri.io.arrays.companions import misfit
from sblmri.io.arrays.stored import StoredArray
from sblmri.io.arrays.variables import Variables

WIDTHS = {"time_seconds": 1, "trigger_seconds": 1, "position_mm": 3, "orientation": 6}
UNUSED = "The file's {} was not used: {}."


def with_stamps(found: list[Series], variables: Variables) -> list[Series]:
    """An array has a row for each frame, or for each frame and slice. One without frames is the series' geometry."""
    slices = sorted({series.slice for series in found})
    arrays = {name: array for name in WIDTHS if (array := variables.get(name))}
    tables = {
        name: _table(array, name, found[0], len(slices), variables.is_our_layout) for name, array in arrays.items()
    }
    columns = {name: table for name, table in tables.items() if table is not None}

    def stamped(series: Series) -> Series:
        if columns:
            own = {name: table[:, slices.index(series.slice) % table.shape[1]] for name, table in columns.items()}
            series = _stamped(series, _stamps(own, variables))
        return replace(series, doubts=series.doubts + tuple(_unused(series, arrays.keys() - columns.keys(), variables)))

    return list(map(stamped, found))


def stamped_frames(frames: Iterable[Frame], stamps: Sequence[Stamp]) -> Iterator[Frame]:
    """K-space frames, each with what its stamp knows."""
    for frame, stamp in zip(frames, stamps, strict=True):
        yield replace(frame, measurements=replace(frame.measurements, **stamp_fields(stamp.to_json())))


def _table(array: StoredArray, name: str, first: Series, slices: int, must_fit: bool) -> np.ndarray | None:
    """(frame, slice or 1, width), or None if the array does not describe frames."""
    width, frames, is_place = WIDTHS[name], first.count or 0, WIDTHS[name] > 1
    if is_place and (array.size in (width, slices * width) or first.plane_of):
        return None
    if array.size not in (frames * width, frames * slices * width) or getattr(first, "operator", "") == "gaussian":
        if must_fit and not is_place:
            raise misfit(array, name, f"one value for each of the {frames} frames of k-space or images")
        return None
    values = np.squeeze(array.whole())
    # MATLAB's users put time last.
    if values.ndim > 1 and len(values) != frames and values.shape[-1] == frames:
        values = values.T
    return values.reshape(frames, -1, width)


def _stamps(columns: dict[str, np.ndarray], variables: Variables) -> tuple[Stamp, ...]:
    stamps = []
    for index, row in enumerate(zip(*columns.values(), strict=True)):
        try:
            stamps.append(Stamp.of(stamp_fields(dict(zip(columns, row, strict=True)))))
        except InvalidInputError as error:
            raise FileError(f"{variables.path.name}, frame {index}: {error}") from error
    return tuple(stamps)


def _stamped(series: Series, stamps: tuple[Stamp, ...]) -> Series:
    changes: dict[str, Any] = {"geometry": stamps[0].placed(series.geometry)}
    steps = np.diff([stamp.time_seconds or 0 for stamp in stamps])
    if not series.geometry.frame_seconds and len(steps) and np.median(steps) > 0:
        changes["geometry"] = replace(changes["geometry"], frame_seconds=float(np.median(steps)))
    if isinstance(series, ImageSeries):
        return replace(series, stamps=stamps, **changes)
    assert isinstance(series, MeasuredSeries)
    return replace(series, frames=lambda: stamped_frames(series.frames(), stamps), **changes)


def _unused(series: Series, others: set[str], variables: Variables) -> Iterator[str]:
    """What the file states of the series, and could not be used."""
    geometry = series.geometry
    for name in sorted(others - vars(geometry).keys()):
        yield UNUSED.format(name, f"it needs one value for each of the {series.count} frames")
    for name, value in vars(geometry).items():
        if value is None and (array := variables.get(name)):
            needs = "three numbers, and an orientation" if name == "position_mm" else "the size and range of that field"
            needs += "; a volume has one place, and needs its pixel spacing" * bool(series.plane_of and name in WIDTHS)
            yield UNUSED.format(array, f"it needs {needs}")
