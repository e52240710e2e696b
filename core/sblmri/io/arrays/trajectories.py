"""A trajectory in cycles per field of view, and the image's size: from the name of an ordering, or from an array."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sblmri.data import limits
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import ReadOptions, TrajectoryUnits
from sblmri.io.arrays.stored import NamedArray, StoredArray
from sblmri.raw import radial
from sblmri.raw.trajectory import detect_units, unit_scale

Shape = tuple[int, int]
Trajectories = Callable[[], Iterator[np.ndarray]]
"""For each stored frame, (spoke, sample, 2) as (ky, kx)."""

LONGEST_STEP = 1.1
"""In cycles per field of view, a readout's samples lie at most 1 apart. Farther ones are in a smaller unit."""


def stated_trajectories(
    kspace: NamedArray, shape: Shape | None, options: ReadOptions
) -> tuple[Shape, Trajectories, str]:
    options.refuse("a trajectory given by its name", "trajectory_units")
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

    how = f"{radial.meaning(ordering)}, readouts oversampled {oversampling:.3g}× (--oversampling); "
    return shape, trajectories, how + f"k = 0 at sample {centre:g}, before the solver corrects the gradient delay"


def stored_trajectories(
    array: StoredArray,
    points: Trajectories,
    shape: Shape | None,
    spacing: tuple[float, float] | None,
    options: ReadOptions,
) -> tuple[Shape, Trajectories, TrajectoryUnits]:
    """`points` are those of `array`, in its own units. `spacing` is a pixel's size, if the file states it."""
    options.refuse("a stored trajectory, which says where k = 0 lies", "gradient_delay")
    first = next(points())
    fov_mm = options.fov_mm or ((spacing[0] * shape[0], spacing[1] * shape[1]) if spacing and shape else None)
    oversampling, units = (
        options.oversampling or 1,
        options.trajectory_units or _units(array, first, shape, fov_mm, options),
    )
    if units == "cycles-per-metre" and fov_mm is None:
        raise _ask_fov(array, first)
    if shape is None and units not in ("cycles-per-fov", "cycles-per-metre"):
        if not (samples := _samples_across(first)):
            found = (
                f"{array.path.name}: the trajectory reaches {_reach(first):.4g}, which does not show the image's size"
            )
            raise AmbiguousFileError(found + " (HEIGHTxWIDTH)", "shape", [])
        shape = (side := max(2, round(samples / oversampling)), side)
        options, oversampling = replace(options, oversampling=None), 1
    if shape is None:
        assert units
        scale = unit_scale(units, (1, 1), fov_mm) / (oversampling if units == "cycles-per-fov" else 1)
        height, width = (
            max(2, 2 * math.ceil(side - 1e-3)) for side in min(_reach(first), _reach_in_band(first)) * scale
        )
        shape = (height, width)
    units = units or detect_units(first.reshape(-1, 2), shape, fov_mm)
    if units != "cycles-per-fov":
        options.refuse(f"a trajectory in {units}, which fixes the field of view", "oversampling")
    scale = unit_scale(units, shape, fov_mm) / oversampling
    return shape, lambda: (values * scale for values in points()), units


def _units(
    array: StoredArray, first: np.ndarray, shape: Shape | None, fov_mm: tuple[float, float] | None, options: ReadOptions
) -> TrajectoryUnits | None:
    """The units, if they are per field of view or per metre. The others never pass π."""
    reach, is_bart = _reach(first), array.path.suffix.lower() == ".cfl"
    if reach <= 1.1 * math.pi:
        return None
    in_band = shape is None or reach <= (options.oversampling or 1) * max(shape)
    is_ours = in_band and (is_bart or (array.name == "trajectory" and shape is not None and reach <= 0.6 * max(shape)))
    if not is_ours and readout_step(first) > LONGEST_STEP * (options.oversampling or 1):
        if fov_mm is None and (shape is None or reach > 0.6 * max(shape)):
            raise _ask_fov(array, first)
        return "cycles-per-metre" if shape is None else None
    if shape is None and options.fov_mm and not (is_bart or array.name == "trajectory"):
        found = f"{array.path.name}: the trajectory reaches {reach:.4g}, which does not show its units"
        raise AmbiguousFileError(found, "trajectory_units", [("cycles-per-fov", ""), ("cycles-per-metre", "")])
    return "cycles-per-fov" if in_band and (is_bart or shape is None or array.name == "trajectory") else None


def _ask_fov(array: StoredArray, first: np.ndarray) -> AmbiguousFileError:
    found = (
        f"{array.path.name}: the trajectory reaches {_reach(first):.4g}, and as cycles per metre it needs the field of "
        "view in millimetres (if its units are others, add --trajectory-units)"
    )
    return AmbiguousFileError(found, "fov_mm", [])


def readout_step(points: np.ndarray) -> float:
    """The usual distance from sample to sample, or 0 if they do not follow curves."""
    steps = np.diff(points @ np.array([1j, 1]))
    turns = steps[:, 1:] * steps[:, :-1].conj()
    return float(np.median(abs(steps))) if turns.size and np.mean(turns.real > 0.8 * abs(turns)) > 0.8 else 0.0


def _samples_across(points: np.ndarray) -> int:
    """How many steps of evenly sampled spokes span k-space, which is the widest image they resolve. Else 0."""
    steps = np.diff(points, axis=1)
    if len(points) < 2 or not steps.size or not (step := readout_step(points)):
        return 0
    return 2 * round(_reach(points) / step + 0.01) if abs(steps - steps[:, :1]).max() < 0.01 * step else 0


def _reach(points: np.ndarray) -> float:
    return float(np.linalg.norm(points, axis=-1).max() if len(points) > 1 else abs(points).max())


def _reach_in_band(points: np.ndarray) -> float:
    """Spokes reach as far in every direction, but the corners of a grid lie beyond its band."""
    radius, along_axes = np.linalg.norm(points, axis=-1).max(), abs(points).max()
    return float(along_axes if radius > 1.2 * along_axes else radius)
