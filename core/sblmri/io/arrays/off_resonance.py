"""Sample times and a field map that are given beside a scan, put on its frames."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.frames import Frame, parse_frame
from sblmri.data.series import MeasuredSeries, ReadOptions, Series, flag_of
from sblmri.data.settings import Settings
from sblmri.io.arrays.stamps import UNUSED
from sblmri.io.arrays.stored import StoredArray
from sblmri.io.arrays.variables import Variables, open_role


def with_off_resonance(found: Sequence[MeasuredSeries], sample_times: Any, field_map: Any) -> list[MeasuredSeries]:
    """Each is None, an array, a stored one, or a file's path. They replace any that the scan holds."""
    if sample_times is None and field_map is None:
        return list(found)
    if other := next((series.operator for series in found if series.operator != "noncartesian"), None):
        flag = "--field-map" if sample_times is None else "--sample-times"
        raise InvalidInputError(flag, "non-Cartesian k-space", f"{other} measurements")
    times, fields = _array("sample_times", sample_times), _array("field_map", field_map)
    slices = sorted({series.slice for series in found})

    def given(series: MeasuredSeries) -> MeasuredSeries:
        own = None
        if fields is not None:
            has_frames = fields.ndim == 3 + (len(slices) > 1) and len(fields) == series.count
            own = [_own_field(each, series, slices) for each in (fields if has_frames else [fields])]
        understood = series.understood + "; sample times given" * (times is not None)
        understood += "" if fields is None else f"; a field map from {np.min(fields):.0f} to {np.max(fields):.0f} Hz"
        return replace(series, understood=understood, frames=partial(_frames, series, times, own))

    return list(map(given, found))


def with_stored_off_resonance(found: list[Series], variables: Variables) -> list[Series]:
    """With the `sample_times` and `field_map` that the file itself holds."""
    times, field = variables.get("sample_times"), variables.get("field_map")
    measured = [series for series in found if isinstance(series, MeasuredSeries) and series.operator == "noncartesian"]
    if measured and (times or variables.is_our_layout):
        return list(with_off_resonance(measured, times, field))
    needs = "it needs non-Cartesian k-space" + ", and sample_times" * (not times)
    doubts = tuple(UNUSED.format(array.name, needs) for array in (times, field) if array)
    return [replace(series, doubts=series.doubts + doubts) for series in found]


def _array(name: str, value: Any) -> np.ndarray | None:
    """In NumPy's order of axes. MATLAB and BART put the samples, or y and x, first."""
    if value is None:
        return None
    if not isinstance(value, str | PathLike | StoredArray):
        return checks.finite(flag_of(name), value, np.float64)
    stored = value if isinstance(value, StoredArray) else open_role(Path(value), name, ReadOptions.max_unpacked_bytes)
    array = np.squeeze(stored.whole())
    if stored.column_major:
        array = np.moveaxis(array, 2, 0) if name == "field_map" and array.ndim == 3 else array
        array = array.T if name == "sample_times" else array
    # BART's files are complex, whatever they hold.
    return checks.finite(flag_of(name), array if array.imag.any() else array.real, np.float64)


def _own_field(fields: np.ndarray, series: MeasuredSeries, slices: list[int]) -> np.ndarray:
    """The series' slice of them, on the pixels that are solved. Those may reach beyond the finished image."""
    count = (len(slices),) * (len(slices) > 1)
    if fields.shape not in ((*count, *series.image_shape), (*count, *series.shape)):
        expected = f"({'slice, ' * len(count)}y, x) = {(*count, *series.image_shape)}, in Hz"
        raise InvalidInputError("--field-map", expected, f"shape {fields.shape}")
    field = fields[slices.index(series.slice)] if count else fields
    if field.shape != series.image_shape:
        return field
    sizes = zip(series.shape, series.interpolated or series.shape, field.shape, strict=True)
    places = [(np.arange(solved) - solved // 2) * fine / solved + shown // 2 for solved, fine, shown in sizes]
    return scipy.ndimage.map_coordinates(field, np.meshgrid(*places, indexing="ij"), order=1, mode="nearest")


def _frames(series: MeasuredSeries, times: np.ndarray | None, field: list[np.ndarray] | None) -> Iterator[Frame]:
    """`field` has the first frame's map, or every frame's."""
    settings = Settings(series.shape, series.operator)
    for index, frame in enumerate(series.frames()):
        fields: dict[str, Any] = frame.fields()
        if times is not None:
            fields["sample_times"] = _own_times(times, index, fields["trajectory"], series.count)
        if field is not None:
            fields["field_map"] = field[index] if index < len(field) else None
        yield replace(parse_frame(settings, fields), warnings=frame.warnings)


def _own_times(times: np.ndarray, index: int, trajectory: np.ndarray, count: int | None) -> np.ndarray:
    """One readout's times serve all of a frame's, if those follow one another and differ only by a turn."""
    samples = len(trajectory)
    if times.size == samples:
        return times.ravel()
    if times.ndim > 1 and times.size == len(times) * samples and index < len(times) >= (count or 0):
        return times[index].ravel()
    if count and times.size == count * samples:
        return times.reshape(count, -1)[index]
    if times.ndim == 1 and times.size > 1 and samples % times.size == 0:
        radii = np.linalg.norm(trajectory, axis=1).reshape(-1, times.size)
        if np.ptp(radii, axis=0).max() < 1 < np.ptp(radii[0]):
            return np.tile(times, len(radii))
    expected = f"(sample,) or (frame, sample) = ({count or 'frames'}, {samples}), or the times of one readout"
    raise InvalidInputError("--sample-times", expected, f"shape {times.shape}")
