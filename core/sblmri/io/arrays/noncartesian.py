"""Frames from an array of k-space samples and a trajectory, which is in the file, in another, or stated."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from sblmri.data import limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries, ReadOptions, Series, per_slice
from sblmri.data.settings import Settings
from sblmri.io.arrays.companions import Companions, checked_frame, each
from sblmri.io.arrays.sample_axes import fit_samples, fit_spokes
from sblmri.io.arrays.stored import NamedArray, StoredArray
from sblmri.io.arrays.variables import Variables, open_role
from sblmri.raw import radial
from sblmri.raw.trajectory import detect_units, unit_scale

Shape = tuple[int, int]
Trajectories = Callable[[], Iterator[np.ndarray]]
"""For each stored frame, (spoke, sample, 2) in cycles per field of view."""

_ORDER = ("coil", "spoke", "sample")


def noncartesian_series(
    variables: Variables, main: StoredArray, named: NamedArray | None, companions: Companions, options: ReadOptions
) -> list[Series]:
    """`named` is `main` under the axes that the user or the format gave, if either did."""
    shape = options.shape or _stated_shape(variables, companions)
    if options.trajectory in radial.ORDERINGS:
        kspace = named or fit_spokes(main)
        shape, trajectories, how = _stated(kspace, shape, options)
    else:
        kspace, path = fit_samples(main, named, _trajectory_array(variables, main, options), companions.maps)
        shape, trajectories, how = _stored(path, shape, variables, options)
    settings = Settings(shape, "noncartesian")
    spokes = options.spokes_per_frame or kspace.size("spoke")
    if not 1 <= spokes <= kspace.size("spoke"):
        raise InvalidInputError(
            "--spokes-per-frame", f"1 to the {kspace.size('spoke')} spokes of {kspace}", str(spokes)
        )
    starts = range(0, kspace.size("spoke"), spokes)
    count = kspace.size("frame") * len(starts)
    maps, reference = companions.fit_maps(kspace, shape), companions.fit_reference(kspace, shape, count)

    def frames(slice_index: int) -> Iterator[Frame]:
        references = each(reference, ("y", "x"), slice_index)
        stored = zip(kspace.frames(_ORDER, slice_index), trajectories(), strict=False)
        parts = ((values[:, i : i + spokes], points[i : i + spokes]) for values, points in stored for i in starts)
        for index, (values, points) in enumerate(parts):
            fields = {
                "kspace": values.reshape(len(values), -1),
                "trajectory": points.reshape(-1, 2),
                "maps": None if index else next(each(maps, ("coil", "y", "x"), slice_index)),
                "reference": next(references),
            }
            yield checked_frame(main, index, settings, fields)

    parts = [f"{variables.kind} array {kspace}", "non-Cartesian k-space", how]
    parts += [f"{spokes} spokes to a frame"] * (len(starts) > 1)
    parts += [f"{role}: {found}" for role, found in (("coil maps", maps), ("reference", reference)) if found]
    series = functools.partial(
        MeasuredSeries,
        shape=shape,
        count=count,
        understood="; ".join(parts),
        geometry=variables.geometry(),
        operator="noncartesian",
    )
    return [series(label=label, frames=functools.partial(frames, i)) for i, label in per_slice(kspace.size("slice"))]


def ask_trajectory(array: StoredArray, found: str) -> AmbiguousFileError:
    problem = (
        f"{array.path.name}: {array} {found}, and has no trajectory "
        "(give a file as --trajectory FILE; add --oversampling 2 if readouts are oversampled twice)"
    )
    return AmbiguousFileError(problem, "trajectory", list(radial.ORDERINGS.items()))


def _trajectory_array(variables: Variables, main: StoredArray, options: ReadOptions) -> StoredArray:
    if options.trajectory is None:
        if found := variables.beside(main, "trajectory"):
            return found
        raise ask_trajectory(main, "holds samples off the grid")
    try:
        return open_role(Path(options.trajectory), "trajectory", options.max_unpacked_bytes)
    except FileNotFoundError:
        expected = f"a file, or one of {', '.join(radial.ORDERINGS)}"
        raise InvalidInputError("--trajectory", expected, repr(options.trajectory)) from None


def _stated_shape(variables: Variables, companions: Companions) -> Shape | None:
    """The image's size, from a variable `shape`, the maps or the reference."""
    if (stated := variables.get("shape")) and stated.size == 2:
        return variables.image_shape()
    for array in (companions.maps, companions.reference):
        sides = [n for n in array.shape if n > 1] if array else []
        if array and len(sides) >= 2:
            height, width = sides[:2] if array.column_major else sides[-2:]
            return height, width
    return None


def _stated(kspace: NamedArray, shape: Shape | None, options: ReadOptions) -> tuple[Shape, Trajectories, str]:
    ordering, spokes, samples = str(options.trajectory), kspace.size("spoke"), kspace.size("sample")
    oversampling = options.oversampling or (samples / max(shape) if shape else 1)
    side = round(samples / oversampling)
    if shape is None and side > limits.MAX_SIDE:
        problem = f"{kspace.array.path.name}: readouts of {samples} samples make an image over {limits.MAX_SIDE} wide"
        raise AmbiguousFileError(problem, "oversampling", [(str(math.ceil(samples / limits.MAX_SIDE)), "")])
    shape = shape or (side, side)
    turn = options.spokes_per_frame or spokes

    def angles(index: int) -> np.ndarray:
        starts = range(index * spokes, (index + 1) * spokes, turn)
        return np.concatenate([radial.spoke_angles(ordering, turn, start) for start in starts])[:spokes]

    centre = samples // 2 + (options.gradient_delay or 0)
    scale = np.array(shape) / max(shape) / oversampling

    def trajectories() -> Iterator[np.ndarray]:
        return (radial.radial_trajectory(angles(index), samples, centre) * scale for index in itertools.count())

    how = f"{radial.ORDERINGS[ordering]}, readouts oversampled {oversampling:.3g}× (--oversampling); "
    return shape, trajectories, how + f"k = 0 at sample {centre:g}, before the solver corrects the gradient delay"


def _stored(
    path: NamedArray, shape: Shape | None, variables: Variables, options: ReadOptions
) -> tuple[Shape, Trajectories, str]:
    def points() -> Iterator[np.ndarray]:
        return (_components(path, values) for values in path.repeated(("spoke", "sample", "component")))

    first = next(points()).reshape(-1, 2)
    oversampling, units = options.oversampling or 1, options.trajectory_units
    bart = path.array.path.suffix.lower() == ".cfl"
    reach = float(np.hypot(*first.T).max()) if path.size("spoke") > 1 else float(abs(first).max())
    # These are the units of BART and of our own files. The others never pass π, unless they are per metre.
    if units is None and reach > 1.1 * math.pi and (bart or shape is None or path.array.name == "trajectory"):
        units = "cycles-per-fov" if shape is None or reach <= oversampling * max(shape) else None
    if shape is None:
        if units != "cycles-per-fov":
            found = f"{path.array.path.name}: the trajectory reaches {reach:.4g}, which does not show the image's size"
            raise AmbiguousFileError(found + " (HEIGHTxWIDTH)", "shape", [])
        side = 2 * math.ceil(min(reach, _reach_in_band(first)) / oversampling - 1e-3)
        shape = (max(side, 2), max(side, 2))
    spacing = variables.geometry().pixel_spacing_mm
    fov_mm = (spacing[0] * shape[0], spacing[1] * shape[1]) if spacing else None
    units = units or detect_units(first, shape, fov_mm)
    scale = unit_scale(units, shape, fov_mm) / (oversampling if units == "cycles-per-fov" else 1)
    return shape, lambda: (values * scale for values in points()), f"trajectory: {path}, in {units}"


def _reach_in_band(points: np.ndarray) -> float:
    """Spokes reach as far in every direction, but the corners of a grid lie beyond its band."""
    radius, along_axes = np.hypot(*points.T).max(), abs(points).max()
    return float(along_axes if radius > 1.2 * along_axes else radius)


def _components(path: NamedArray, values: np.ndarray) -> np.ndarray:
    """Real (ky, kx), from those two, from those and a kz of zero, or from kx + i·ky."""
    if not np.isfinite(values).all() or abs(values).max() > 1e9:
        raise FileError(f"{path.array.path.name}: expected a trajectory of finite numbers below 1e9")
    if path.size("component") == 1:
        return np.concatenate([values.imag, values.real], axis=-1).astype(float)
    if abs(values[..., 2:]).max(initial=0) > 1e-6 * abs(values).max():
        raise FileError(f"{path.array.path.name}: the trajectory leaves the plane, and 3-D encoding is not supported")
    return values[..., :2].real.astype(float)
