"""From a file of arrays to its series: which array, what it holds, and along which axes."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.frames import Frame
from sblmri.data.series import Domain, Geometry, ImageSeries, MeasuredSeries, ReadOptions, Series, per_slice
from sblmri.data.settings import Settings
from sblmri.io import cfl
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import parse_axes, spelled
from sblmri.io.arrays.cartesian import cartesian_series
from sblmri.io.arrays.companions import Companions, checked_frame, with_maps
from sblmri.io.arrays.gaussian import gaussian_series
from sblmri.io.arrays.layout import Survey, ask_axes
from sblmri.io.arrays.noncartesian import ask_trajectory, noncartesian_series
from sblmri.io.arrays.stored import NamedArray, StoredArray
from sblmri.io.arrays.variables import SMALLEST_IMAGE_SIDE, Variables, named_domain, number_kind, open_variables
from sblmri.operators.fourier import to_kspace


def read_arrays(path: Path, options: ReadOptions) -> list[Series]:
    variables = open_variables(path, options.max_unpacked_bytes)
    y, seed = variables.get("y"), variables.get("seed")
    if y and seed and not variables.get("kspace") and options.variable in (None, "y"):
        return gaussian_series(variables, y, seed)
    main = variables.main(options.variable)
    domain = options.domain or named_domain(main)
    named = parse_axes(options.axes, main) if options.axes else None
    has_trajectory = domain != "image" and variables.beside(main, "trajectory")
    if not (options.trajectory or ("sample" in named.axes if named else has_trajectory)):
        return _on_grid(variables, main, named or _by_format(variables, main, off_grid=False), domain, options)
    named = named or _by_format(variables, main, off_grid=True)
    if named and "sample" not in named.axes:
        named = NamedArray(main, tuple({"y": "spoke", "x": "sample"}.get(name, name) for name in named.axes))
    return noncartesian_series(variables, main, named, Companions.find(variables, main, options), options)


def _on_grid(
    variables: Variables, main: StoredArray, named: NamedArray | None, domain: Domain | None, options: ReadOptions
) -> list[Series]:
    """Cartesian k-space or images. `named` and `domain` are None where only the values can tell."""
    for name in ("trajectory_units", "oversampling", "gradient_delay", "spokes_per_frame"):
        if getattr(options, name) is not None:
            raise InvalidInputError("--" + name.replace("_", "-"), "a trajectory (--trajectory)", "none")
    if named is None and main.dtype.kind != "c" and main.shape[-1] == 2 and domain == "kspace" and len(main.shape) > 2:
        usual = ("frame", "coil", "y", "x", "complex")[-len(main.shape) :]
        raise ask_axes(main, "is real, and its last axis may hold real and imaginary parts", [usual])
    survey = Survey(main, (named.axes.index("y"), named.axes.index("x")) if named else None)
    stated = options.axes or variables.fastmri or (main.name == "kspace" and len(main.shape) == 4)
    if not stated and main.dtype.kind == "c" and domain != "image" and not variables.beside(main, "mask"):
        _refuse_spokes(survey)
    domain = domain or ("kspace" if named and "complex" in named.axes else survey.domain())
    reason = ""
    if domain == "image":
        named, reason = (named, "") if named else survey.image_axes()
        found = image_series(named, _intro(variables, named, reason, options), variables.geometry())
        return [with_maps(series, options) for series in found]

    companions = Companions.find(variables, main, options)
    if named is None:
        shape = [main.shape[axis] for axis in survey.kspace_pair()]
        named, reason = survey.kspace_axes(companions.hints((shape[0], shape[1])), not main.column_major)
    return cartesian_series(variables, named, companions, options, _intro(variables, named, reason, options))


def image_series(named: NamedArray, intro: str, geometry: Geometry) -> list[Series]:
    """Images, a series for each slice. The images of several coils are fully sampled measurements."""
    shape, count = (named.size("y"), named.size("x")), named.size("frame")

    def frames(slice_index: int) -> Iterator[Frame]:
        for index, coils in enumerate(named.frames(("coil", "y", "x"), slice_index)):
            with np.errstate(all="ignore"):
                fields = {"kspace": to_kspace(coils), "lines": np.arange(shape[0])}
            yield checked_frame(named.array, index, Settings(shape, "cartesian"), fields)

    def series(index: int, label: str) -> Series:
        if named.size("coil") > 1:
            understood = f"{intro}; an image for each coil, taken to fully sampled k-space"
            measured = functools.partial(MeasuredSeries, operator="cartesian", frames=functools.partial(frames, index))
            return measured(shape=shape, count=count, understood=understood, label=label, geometry=geometry)
        images = functools.partial(named.frames, ("y", "x"), index)
        understood = f"{intro}; {'complex' if 'complex' in named.axes else number_kind(named.array)} images"
        return ImageSeries(
            shape=shape, count=count, understood=understood, label=label, geometry=geometry, images=images
        )

    return list(itertools.starmap(series, per_slice(named.size("slice"))))


def _intro(variables: Variables, named: NamedArray, reason: str, options: ReadOptions) -> str:
    inferred = (
        not options.axes and variables.kind not in ("BART", "fastMRI") and named.axes != ("frame", "coil", "y", "x")
    )
    notes = [reason] * bool(reason) + ["--axes says otherwise"] * inferred
    return f"{variables.kind} array {named}" + f" ({'; '.join(notes)})" * bool(notes)


def _by_format(variables: Variables, main: StoredArray, off_grid: bool) -> NamedArray | None:
    """The axes, in the formats that fix them."""
    if variables.fastmri and len(main.shape) in (3, 4):
        return NamedArray(main, ("slice", "coil", "y", "x") if len(main.shape) == 4 else ("slice", "y", "x"))
    if main.name == "kspace" and len(main.shape) == 4 and not (main.column_major or off_grid):
        mask = variables.beside(main, "mask")
        too_small_to_tell = sum(n >= SMALLEST_IMAGE_SIDE for n in main.shape) < 2
        if too_small_to_tell or (mask and mask.shape == (main.shape[0], main.shape[2])):
            return NamedArray(main, ("frame", "coil", "y", "x"))
    if variables.kind != "BART":
        return None
    spatial = [axis for axis, n in enumerate(main.shape[:3]) if n > 1]
    names = {axis: name for name, axis in cfl.DIMENSIONS.items() if name != "maps"}
    names |= dict(zip(spatial, ("sample", "spoke") if off_grid else ("y", "x"), strict=False))
    axes = tuple(names.get(axis, "") if n > 1 else "" for axis, n in enumerate(main.shape))
    unnamed = [axis for axis, n in enumerate(main.shape) if n > 1 and not axes[axis]]
    if len(spatial) < 2 - off_grid:
        raise FileError(f"{main.path.name}: expected two of BART's dimensions 0 to 2 to be longer than 1, got {main}")
    if unnamed:
        free = [name for name in ("frame", "slice", "coil") if name not in axes]
        choices = [tuple(name if axis == unnamed[0] else axes[axis] for axis in range(len(axes))) for name in free]
        what = (
            "is 3-D, and 3-D encoding is not supported" if len(spatial) == 3 else f"uses BART's dimension {unnamed[0]}"
        )
        if len(unnamed) > 1:
            raise FileError(f"{main.path.name}: {main} {what}; name every axis with --axes, as in {spelled(axes)}")
        raise ask_axes(main, f"{what}, unless that axis means something else", choices)
    return NamedArray(main, axes)


def _refuse_spokes(survey: Survey) -> None:
    """Spokes laid side by side would make a picture of nothing, with no error."""
    if max(survey.scores.values()) < 0.5:
        for pair, stack in survey.planes.items():
            if (pair == survey.usual or len(survey.pairs) == 1) and (axis := evidence.readout_axis(stack)) is not None:
                samples, spokes = stack.shape[1 + axis], stack.shape[2 - axis]
                raise ask_trajectory(survey.array, f"holds {spokes} spokes or spiral arms of {samples} samples")
