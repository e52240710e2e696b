"""From INPUT and its flags to measurements, with a word to the user on how it was understood."""

import itertools
from dataclasses import replace
from pathlib import Path

from sblmri import InvalidInputError
from sblmri import io as formats
from sblmri.data.series import MeasuredSeries, ReadOptions, Series
from sblmri.io.simulated import simulated
from sblmri.simulation.undersampling import Undersampling
from sblmri_service.cli.flags import FileFlags, KspaceFlags, SimulationFlags, given, parse_size
from sblmri_service.cli.report import say

LISTED_SERIES = 16


def open_input(
    path: Path, file: FileFlags, kspace: KspaceFlags, simulation: SimulationFlags, *, always_simulate: bool = False
) -> list[MeasuredSeries]:
    """Images are measured by simulation. So is fully sampled k-space, once a flag of the simulation is given."""
    options, plan_values = given(file) | given(kspace), given(simulation)
    chosen, most = options.pop("slice", None), options.pop("frames", None)
    if most is not None and most < 1:
        raise InvalidInputError("--frames", "1 or more", str(most))
    if kspace.shape:
        options["shape"] = parse_size("--shape", kspace.shape)
    size = parse_size("--size", plan_values.pop("size")) if "size" in plan_values else None
    plan = Undersampling(**plan_values)

    found = formats.read(path, ReadOptions(**options))
    if chosen is not None:
        if not 0 <= chosen < len(found):
            raise InvalidInputError("--slice", f"0 to {len(found) - 1} for {path.name}", str(chosen))
        found = [found[chosen]]

    def measured(series: Series) -> MeasuredSeries:
        if isinstance(series, MeasuredSeries) and not (always_simulate or given(simulation)):
            return series
        if not isinstance(series, MeasuredSeries) and given(kspace):
            flag = "--" + next(iter(given(kspace))).replace("_", "-")
            raise InvalidInputError(flag, "an input of k-space", f"{series.understood}")
        return simulated(series, plan, size)

    result = [_first_frames(measured(series), most) for series in found]
    _announce(path, result)
    return result


def _first_frames(series: MeasuredSeries, most: int | None) -> MeasuredSeries:
    if most is None:
        return series
    count = series.count and min(series.count, most)
    return replace(series, count=count, frames=lambda: itertools.islice(series.frames(), most))


def _announce(path: Path, found: list[MeasuredSeries]) -> None:
    for understood in dict.fromkeys(series.understood for series in found[:LISTED_SERIES]):
        say(f"{path.absolute().name}: {understood}")
    for series in found[:LISTED_SERIES]:
        height, width = series.crop or series.shape
        frames = "frames" if series.count is None else f"{series.count} frame{'s' * (series.count != 1)}"
        parts = [f"{frames} of {height}×{width} (y, x)"]
        if spacing := series.geometry.pixel_spacing_mm:
            parts.append(f"pixels of {spacing[0]:.4g}×{spacing[1]:.4g} mm")
        if seconds := series.geometry.frame_seconds:
            parts.append(f"{1000 * seconds:.5g} ms a frame")
        say(f"  {series.label}{': ' * bool(series.label)}{', '.join(parts)}")
    if len(found) > 1:
        say(f"  {len(found)} series in all, each with its own prior; --slice N takes one alone")
