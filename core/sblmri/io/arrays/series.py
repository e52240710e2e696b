"""From a file of arrays to its series: which array, what it holds, and along which axes."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data import limits
from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.frames import Frame
from sblmri.data.geometry import Geometry
from sblmri.data.series import Domain, ImageSeries, MeasuredSeries, ReadOptions, Series, flag_of
from sblmri.data.settings import Settings
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import parse_axes
from sblmri.io.arrays.cartesian import cartesian_series
from sblmri.io.arrays.companions import Companions, checked_frame
from sblmri.io.arrays.conventions import conventional_axes
from sblmri.io.arrays.gaussian import gaussian_series
from sblmri.io.arrays.given_maps import with_maps
from sblmri.io.arrays.image_axes import image_axes
from sblmri.io.arrays.kspace_axes import kspace_axes, kspace_pair
from sblmri.io.arrays.layout import Survey
from sblmri.io.arrays.lone_trajectory import with_lone_trajectory
from sblmri.io.arrays.noncartesian import ask_trajectory, noncartesian_series
from sblmri.io.arrays.off_resonance import with_stored_off_resonance
from sblmri.io.arrays.parts import refuse_parts
from sblmri.io.arrays.stamps import with_stamps
from sblmri.io.arrays.stored import NamedArray, Place, StoredArray
from sblmri.io.arrays.variables import Variables, named_domain, number_kind, open_variables
from sblmri.io.arrays.volumes import cartesian_volume
from sblmri.io.shared_phase import with_shared_phase
from sblmri.operators.fourier import to_kspace
from sblmri.raw import radial


def read_arrays(path: Path, options: ReadOptions) -> list[Series]:
    return read_variables(open_variables(path, options.max_unpacked_bytes), options)


def read_variables(variables: Variables, options: ReadOptions) -> list[Series]:
    found = _series(variables, with_lone_trajectory(variables, options))
    return with_shared_phase(with_stamps(with_stored_off_resonance(found, variables), variables))


def _series(variables: Variables, options: ReadOptions) -> list[Series]:
    y, seed = variables.get("y"), variables.get("seed")
    if y and seed and not variables.get("kspace") and options.variable in (None, "y"):
        options.allow_only("Gaussian measurements", "variable")
        return gaussian_series(variables, y, seed)
    main, is_cartesian = variables.main(options.variable), options.trajectory == radial.CARTESIAN
    if is_cartesian:
        options = replace(options, trajectory=None)
    domain = options.domain or named_domain(main)
    named = parse_axes(options.axes, main) if options.axes else None
    has_trajectory = domain != "image" and not is_cartesian and variables.beside(main, "trajectory")
    if not (options.trajectory or ("sample" in named.axes if named else has_trajectory)):
        named = named or conventional_axes(variables, main, off_grid=False)
        return _on_grid(variables, main, named, domain, options, is_cartesian)
    if options.domain == "image":
        raise InvalidInputError("--domain", "kspace, since there is a trajectory", "image")
    named = named or conventional_axes(variables, main, off_grid=True)
    if named and "sample" not in named.axes:
        named = NamedArray(main, tuple({"y": "spoke", "x": "sample"}.get(name, name) for name in named.axes))
    return noncartesian_series(variables, main, named, Companions.find(variables, main, options), options)


def _on_grid(
    variables: Variables,
    main: StoredArray,
    named: NamedArray | None,
    domain: Domain | None,
    options: ReadOptions,
    is_cartesian: bool,
) -> list[Series]:
    """Cartesian k-space or images. `named` and `domain` are None where only the values can tell."""
    for name in ("trajectory_units", "oversampling", "gradient_delay", "spokes_per_frame"):
        if getattr(options, name) is not None:
            raise InvalidInputError(flag_of(name), "a trajectory (--trajectory)", "none")
    if named is None:
        refuse_parts(main, domain)
    survey = Survey(named.values, (named.axes.index("y"), named.axes.index("x"))) if named else Survey(main)
    is_volume = bool(named and "kz" in named.axes)
    stated = options.axes or variables.fastmri or is_volume or (main.name == "kspace" and len(main.shape) == 4)
    if (
        not (stated or is_cartesian)
        and main.dtype.kind == "c"
        and domain != "image"
        and not variables.beside(main, "mask")
    ):
        _refuse_spokes(variables, survey)
    has_parts = bool(named and "complex" in named.axes)
    if domain is None and (is_volume or has_parts):
        domain = "image" if not is_volume and survey.is_plainly_images else "kspace"
    domain, reason = domain or survey.domain(), ""
    if domain == "image":
        named, reason = (named, "") if named else image_axes(survey)
        if is_volume:
            raise InvalidInputError("--axes", "slice for the third axis of images", "kz")
        options.refuse("images", "centring", "shape", *["maps", "estimate_maps"] * (named.size("coil") == 1))
        found = image_series(
            named, _intro(variables, named, reason, options), functools.partial(variables.geometry, named)
        )
        return with_maps(found, options)

    companions = Companions.find(variables, main, options)
    doubts = () if options.domain else _doubts_of_kspace(survey)
    if named is None:
        shape = [main.shape[axis] for axis in kspace_pair(survey)]
        if max(shape) > 4 * limits.MAX_SIDE:
            raise ask_trajectory(variables, main, f"has {max(shape)} samples in a row, too many for a grid")
        is_ours = variables.is_our_layout and main.name == "kspace"
        named, reason, of_axes = kspace_axes(survey, companions.hints((shape[0], shape[1])), is_ours)
        doubts += of_axes
    if named.size("coil") > limits.MAX_COILS:
        raise FileError(f"{variables.path.name}: expected at most {limits.MAX_COILS} coils, got {named}; see --axes")
    read = cartesian_volume if named.size("kz") > 1 else cartesian_series
    found = read(variables, named, companions, options, _intro(variables, named, reason, options))
    return [replace(series, doubts=series.doubts + doubts) for series in found]


def image_series(named: NamedArray, intro: str, geometry: Callable[[Place], Geometry]) -> list[Series]:
    """Images, a series for each slice. The images of several coils are fully sampled measurements."""
    shape, count = (named.size("y"), named.size("x")), named.size("frame")

    def frames(place: Place) -> Iterator[Frame]:
        for index, coils in enumerate(named.frames(("coil", "y", "x"), place)):
            with np.errstate(all="ignore"):
                fields = {"kspace": to_kspace(coils), "lines": np.arange(shape[0])}
            yield checked_frame(named.array, index, Settings(shape, "cartesian"), fields)

    def series(place: Place, **common: Any) -> Series:
        if named.size("coil") > 1:
            understood = f"{intro}; an image for each coil, taken to fully sampled k-space"
            own = functools.partial(frames, place)
            return MeasuredSeries(understood=understood, operator="cartesian", frames=own, **common)
        understood = f"{intro}; {'complex' if 'complex' in named.axes else number_kind(named.array)} images"
        return ImageSeries(understood=understood, images=functools.partial(named.frames, ("y", "x"), place), **common)

    return [series(place, shape=shape, count=count, geometry=geometry(place), **own) for place, own in named.places()]


def _doubts_of_kspace(survey: Survey) -> tuple[str, ...]:
    advice = "If it holds images, add --domain image."
    if survey.array.dtype.kind != "c":
        return (f"The array is real, and was read as k-space, with no imaginary part. {advice}",)
    return (f"The array was read as k-space, but does not look like it. {advice}",) * survey.is_plainly_images


def _intro(variables: Variables, named: NamedArray, reason: str, options: ReadOptions) -> str:
    is_usual = named.axes in (("frame", "coil", "y", "x"), ("frame", "coil", "kz", "y", "x"))
    inferred = not (options.axes or is_usual or variables.kind in ("BART", "fastMRI"))
    notes = [reason] * bool(reason) + ["--axes overrides this"] * inferred
    return f"{variables.kind} array {named}" + f" ({'; '.join(notes)})" * bool(notes)


def _refuse_spokes(variables: Variables, survey: Survey) -> None:
    """Spokes laid side by side would make a picture of nothing, with no error."""
    if survey.scores[survey.best] < 0.5:
        for pair, stack in survey.planes.items():
            if (pair == survey.usual or len(survey.pairs) == 1) and (axis := evidence.readout_axis(stack)) is not None:
                samples, spokes = stack.shape[1 + axis], stack.shape[2 - axis]
                raise ask_trajectory(
                    variables, survey.array, f"holds {spokes} spokes or spiral arms of {samples} samples"
                )
