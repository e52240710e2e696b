"""Frames from an array of k-space samples and a trajectory, which is in the file, in another, or stated."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries, ReadOptions, Series
from sblmri.data.settings import Settings
from sblmri.io.arrays.companions import SHARED_MAPS, Companions, checked_frame, each
from sblmri.io.arrays.sample_axes import fit_samples, fit_spokes
from sblmri.io.arrays.samples import Samples
from sblmri.io.arrays.stored import NamedArray, Place, StoredArray
from sblmri.io.arrays.trajectories import Shape, stated_trajectories, stored_trajectories
from sblmri.io.arrays.variables import Variables, open_role
from sblmri.io.arrays.volumes import SPACE, as_planes, fit_images
from sblmri.raw import radial
from sblmri.raw.volume import Planes, split_stack


def noncartesian_series(
    variables: Variables, main: StoredArray, named: NamedArray | None, companions: Companions, options: ReadOptions
) -> list[Series]:
    """`named` is `main` under the axes that the user or the format gave, if either did."""
    options.refuse("non-Cartesian k-space", "centring")
    shape = stated = options.shape or _stated_shape(variables, companions)
    if radial.is_named(options.trajectory):
        samples = Samples(named or fit_spokes(main))
        shape, trajectories, how = stated_trajectories(samples.kspace, shape, options)
    else:
        kspace, path = fit_samples(main, named, _trajectory_array(variables, main, options), companions.maps)
        samples, spacing = Samples(kspace, path), variables.geometry().pixel_spacing_mm
        shape, trajectories, units = stored_trajectories(path.array, samples.points, shape, spacing, options)
        how = f"trajectory: {path}, in {units}" + "; --shape sets another size" * (stated is None)
    kspace, settings = samples.kspace, Settings(shape, "noncartesian")
    spokes = options.spokes_per_frame or samples.spokes
    if not 1 <= spokes <= samples.spokes:
        raise InvalidInputError("--spokes-per-frame", f"1 to the {samples.spokes} spokes of {kspace}", str(spokes))
    starts, is_stack = range(0, samples.spokes, spokes), samples.partitions > 1
    count, noise = kspace.size("frame") * len(starts), companions.noise_samples(kspace)
    if is_stack:
        maps, reference = fit_images(companions, kspace, (samples.partitions, *shape), count)
    else:
        maps, reference = companions.fit_maps(kspace, shape), companions.fit_reference(kspace, shape, count)

    def fields(place: Place) -> Iterator[dict[str, Any]]:
        space = SPACE if is_stack else SPACE[1:]
        references = each(reference, space, place)
        stored = zip(samples.values(place), trajectories(), strict=False)
        parts = ((values[:, :, i : i + spokes], points[i : i + spokes]) for values, points in stored for i in starts)
        for index, (values, points) in enumerate(parts):
            yield {
                "kspace": values.reshape(*values.shape[: 1 + is_stack], -1),
                "trajectory": points.reshape(-1, 2),
                "maps": None if index else next(each(maps, ("coil", *space), place)),
                "reference": next(references),
            }

    def frames(place: Place) -> Iterator[Frame]:
        for index, own in enumerate(fields(place)):
            yield checked_frame(main, index, settings, own if index else {**own, "noise": noise})

    def volumes(place: Place) -> Iterator[Planes]:
        return (split_stack(**own) for own in fields(place))

    parts = [f"{variables.kind} array {kspace}", "non-Cartesian k-space", how]
    parts += [f"a stack of {samples.partitions} partitions, solved as slices"] * is_stack
    parts += [f"{spokes} spokes to a frame"] * (len(starts) > 1)
    parts += [f"{role}: {found}" for role, found in (("coil maps", maps), ("reference", reference)) if found]
    parts += [] if noise is None else [f"whitened by {noise.shape[1]} noise samples"]
    doubts = (SHARED_MAPS,) * bool(maps and maps.size("slice") < kspace.size("slice"))
    whole = MeasuredSeries(
        shape=shape,
        count=count,
        doubts=doubts,
        understood="; ".join(parts),
        operator="noncartesian",
        frames=lambda: iter(()),
    )
    if is_stack:
        return as_planes(whole, variables, kspace, volumes, samples.partitions, noise)
    return [
        replace(whole, geometry=variables.geometry(kspace, place), frames=functools.partial(frames, place), **identity)
        for place, identity in kspace.places()
    ]


def ask_trajectory(variables: Variables, array: StoredArray, found: str) -> AmbiguousFileError:
    """Offers the file's other arrays that are complex, or have an axis for (ky, kx), and fit the samples.

    Files beside it that are named as trajectories come next.
    """

    def fits(other: StoredArray) -> bool:
        sides = [n for n in other.shape if n > 1]
        own = [n for n in sides if n not in array.shape]
        return max(array.shape) in sides and (not own if other.dtype.kind == "c" else own in ([2], [3]))

    others = [(f"{one.path}:{one.name}", "a variable") for one in variables.arrays if one is not array and fits(one)]
    if array.path.is_file():
        beside = (file for file in sorted(array.path.parent.glob("*[Tt]raj*")) if file.stem != array.path.stem)
        others += [(str(file), "a file beside it") for file in beside if file.suffix in (".npy", ".mat", ".cfl")]
    problem = (
        f"{array.path.name}: {array} {found}, and has no trajectory "
        "(give a file as --trajectory FILE; add --oversampling 2 if readouts are oversampled twice)"
    )
    return AmbiguousFileError(problem, "trajectory", [*others[:4], *radial.OFFERED_ORDERINGS, radial.OFFERED_CARTESIAN])


def open_trajectory(options: ReadOptions) -> StoredArray:
    try:
        return open_role(Path(str(options.trajectory)), "trajectory", options.max_unpacked_bytes)
    except FileNotFoundError:
        expected = f"a file, or one of {', '.join(name for name, _ in radial.OFFERED_ORDERINGS)}"
        raise InvalidInputError("--trajectory", expected, repr(options.trajectory)) from None


def _trajectory_array(variables: Variables, main: StoredArray, options: ReadOptions) -> StoredArray:
    if options.trajectory is None:
        if found := variables.beside(main, "trajectory"):
            return found
        raise ask_trajectory(variables, main, "holds samples off the grid")
    return open_trajectory(options)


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
