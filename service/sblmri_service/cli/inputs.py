"""From INPUT and its flags to measurements, with a word to the user on how it was understood."""

import itertools
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sblmri import InvalidInputError
from sblmri.data.geometry import Geometry
from sblmri.data.series import MeasuredSeries, ReadOptions, Series, flag_of
from sblmri.data.settings import idle_options
from sblmri.io import read
from sblmri.io.arrays.off_resonance import with_off_resonance
from sblmri.io.finishing import finished_geometry
from sblmri.io.simulated import simulated
from sblmri.reconstruction.plan import not_refinable
from sblmri.simulation.undersampling import LATTICES, Undersampling
from sblmri.solvers.refine import can_refine
from sblmri_service.cli.flags import FileFlags, KspaceFlags, SimulationFlags, given, parse_millimetres, parse_size
from sblmri_service.cli.report import say

LISTED_SERIES = 16


def open_input(
    path: Path,
    file: FileFlags,
    kspace: KspaceFlags,
    simulation: SimulationFlags,
    *,
    always_simulate: bool = False,
    seeds_draws: bool = False,
    phases: int | None = None,
) -> list[MeasuredSeries]:
    """Images are measured by simulation. So is fully sampled k-space, once a flag of the simulation is given.

    If `--seed` also `seeds_draws`, it alone asks for no simulation.
    """
    options, plan_values = given(file) | given(kspace), given(simulation)
    chosen, most = options.pop("slice", None), options.pop("frames", None)
    off_resonance = options.pop("sample_times", None), options.pop("field_map", None)
    simulates = always_simulate or bool(plan_values.keys() - ({"seed"} if seeds_draws else set()))
    if most is not None and most < 1:
        raise InvalidInputError("--frames", "1 or more", str(most))
    if kspace.shape:
        options["shape"] = parse_size("--shape", kspace.shape)
    if file.fov_mm:
        options["fov_mm"] = parse_millimetres("--fov-mm", file.fov_mm)
    size = parse_size("--size", plan_values.pop("size")) if "size" in plan_values else None
    try:
        plan = Undersampling(**plan_values)
    except InvalidInputError as error:
        raise InvalidInputError(flag_of(error.field.removesuffix("_db")), error.expected, error.received) from None
    if "fraction" in plan_values and (plan.sampling in LATTICES or plan.spokes):
        raise InvalidInputError("--fraction", "random lines, or spokes without --spokes", f"{plan.sampling} sampling")

    found = read(path, ReadOptions(**options, phases=phases))
    axes = "z, y" if found[0].plane_of == "x" else "y, x"
    if chosen is not None:
        if not 0 <= chosen < len(found):
            raise InvalidInputError("--slice", f"0 to {len(found) - 1} for {path.name}", str(chosen))
        found = [replace(found[chosen], plane_of=None)]

    def measured(series: Series) -> MeasuredSeries:
        if isinstance(series, MeasuredSeries) and not simulates:
            return series
        if not isinstance(series, MeasuredSeries) and given(kspace):
            raise InvalidInputError(flag_of(next(iter(given(kspace)))), "an input of k-space", series.understood)
        if kspace.maps or kspace.estimate_maps:
            raise InvalidInputError("--maps and --estimate-maps", "k-space that is solved as it is", "a simulation")
        if kspace.sample_times or kspace.field_map:
            raise InvalidInputError("--sample-times and --field-map", "k-space that is solved as it is", "a simulation")
        return simulated(series, plan, size)

    result = with_off_resonance(list(map(measured, found)), *off_resonance)
    result = [_first_frames(series, most) for series in result]
    _announce(path, result, axes)
    return result


def refinable(found: list[MeasuredSeries], options: Mapping[str, Any], is_asked: bool) -> bool:
    """Whether `--refine` would work, which it must if it `is_asked`. This also checks the solver's options."""
    settings = [series.settings(options) for series in found]
    others = [one for one in settings if not can_refine(one)]
    if others and is_asked:
        raise not_refinable("--refine", others[0])
    for warning in idle_options(settings[0], options):
        say(f"warning: {warning}", sys.stderr)
    return not others


def _first_frames(series: MeasuredSeries, most: int | None) -> MeasuredSeries:
    if most is None:
        return series
    count = series.count and min(series.count, most)
    return replace(series, count=count, frames=lambda: itertools.islice(series.frames(), most))


def _announce(path: Path, found: list[MeasuredSeries], axes: str) -> None:
    for understood in dict.fromkeys(series.understood for series in found[:LISTED_SERIES]):
        say(f"{path.absolute().name}: {understood}")
    for series in found[: 1 if found[0].plane_of else LISTED_SERIES]:
        frames = "frames" if series.count is None else f"{series.count} frame{'s' * (series.count != 1)}"
        size = "{}×{} ({})".format(*series.image_shape, axes)
        facts = _facts(finished_geometry(series.geometry, series.shape, series.interpolated))
        say(f"  {series.label}{': ' * bool(series.label)}{', '.join([f'{frames} of {size}', *facts])}")
    if found[0].plane_of:
        say(f"  {len(found)} planes in all")
    elif len(found) > 1:
        say(f"  {len(found)} series in all; --slice N takes one alone")
    for doubt in dict.fromkeys(doubt for series in found for doubt in series.doubts):
        say(f"warning: {doubt}", sys.stderr)


def _facts(geometry: Geometry) -> list[str]:
    facts = ["pixel size unknown (--fov-mm)"]
    if spacing := geometry.pixel_spacing_mm:
        facts = [f"pixels of {spacing[0]:.4g}×{spacing[1]:.4g} mm"]
    if seconds := geometry.frame_seconds:
        facts.append(f"{1000 * seconds:.5g} ms a frame")
    if geometry.echo_time_ms:
        facts.append(f"TE {geometry.echo_time_ms:.4g} ms")
    position = geometry.position_mm
    return [*facts, "centre at ({:.1f}, {:.1f}, {:.1f}) mm".format(*position) if position else "position unknown"]
