"""Which of a scan's series make one volume, and in what order."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sblmri.data.geometry import Geometry
from sblmri.data.scan import Scan, depths_mm
from sblmri.data.stamp import Stamp, move_between
from sblmri.io.solved import Solved


def stacks_of(series: Sequence[Solved]) -> list[list[Solved]]:
    """For each contrast and set, the parallel slices of one size and length, by position; a volume's by their index."""
    groups = defaultdict(list)
    facings: list[np.ndarray] = []
    for one in series:
        spacing = one.geometry.pixel_spacing_mm
        alike = (one.shape, len(one.images), spacing and tuple(np.round(spacing, 3)), _facing(one.geometry, facings))
        groups[one.contrast, one.set, *alike].append(one)
    return [
        sorted(members, key=lambda one: one.slice) if members[0].plane_of else list(Scan(members))
        for _, members in sorted(groups.items(), key=lambda item: item[0][:2])
    ]


def by_position(series: Sequence[Solved]) -> list[Solved]:
    """The series, with the slices of each stack changing places unless they already run one way or the other."""
    ordered = list(series)
    for stack in stacks_of(series):
        places = sorted(map(series.index, stack))
        if [series[place] for place in places] != stack[::-1]:
            for place, one in zip(places, stack, strict=True):
                ordered[place] = one
    return ordered


def slice_step_mm(geometries: list[Geometry]) -> np.ndarray | None:
    """The vector from each slice to the next, if they are parallel, distinct and evenly spaced."""
    if (depths := depths_mm(geometries)) is None or len(depths) < 2:
        return None
    steps = np.diff(np.array([geometry.position_mm for geometry in geometries]), axis=0)
    step, gap = steps.mean(axis=0), abs(np.diff(depths).mean())
    return step if gap > 1e-3 and abs(steps - step).max() < 0.02 * gap else None


def as_slices(series: Sequence[Solved], new_list: Callable[[], Any] = list) -> list[Solved]:
    """The series, with the (z, y) planes of each Cartesian volume made into its (y, x) slices, a frame at a time."""
    result = [one for one in series if one.plane_of != "x"]
    for planes in stacks_of([one for one in series if one.plane_of == "x"]):
        slices = [new_list() for _ in range(planes[0].shape[0])]
        for index in range(len(planes[0].images)):
            volume = np.stack([plane.images[index] for plane in planes], axis=-1)
            for images, image in zip(slices, volume, strict=True):
                images.append(image)
        places = [
            _slice_geometries([plane.geometry_at(index) for plane in planes], len(slices))
            for index in range(len(planes[0].images))
        ]
        for z, images in enumerate(slices):
            stamps = [
                Stamp(stamp.time_seconds, stamp.trigger_seconds).following(place[z])
                for stamp, place in zip(planes[0].timeline, places, strict=True)
            ]
            first = planes[0]
            result.append(
                Solved(images, places[0][z], z, first.contrast, first.set, "z", "", True, stamps, first.cycle)
            )
    return result


def stays(series: Sequence[Solved]) -> list[range]:
    """The runs of frames during which none of these equally long series moves."""
    edges = [0]
    for frame in range(1, len(series[0].images)):
        if any(move_between(one.timeline[edges[-1]], one.timeline[frame]) for one in series):
            edges.append(frame)
    return list(itertools.starmap(range, itertools.pairwise([*edges, len(series[0].images)])))


def _slice_geometries(planes: list[Geometry], depth: int) -> list[Geometry]:
    middle, step = planes[len(planes) // 2], slice_step_mm(planes)
    along_z, along_y = middle.pixel_spacing_mm or (None, None)
    along_x = middle.slice_thickness_mm if step is None else float(np.linalg.norm(step))
    spacing = (along_y, along_x) if along_y and along_x else None
    base = replace(middle, pixel_spacing_mm=spacing, slice_thickness_mm=along_z, position_mm=None, orientation=None)
    if step is None or along_z is None or (axes := middle.axes) is None:
        return [base] * depth
    base = replace(base, orientation=(*(step / along_x).tolist(), *axes[0].tolist()))
    centres = np.array(middle.position_mm) + np.outer(np.arange(depth) - depth // 2, along_z * axes[1])
    return [replace(base, position_mm=tuple(centre)) for centre in centres.tolist()]


def _facing(geometry: Geometry, seen: list[np.ndarray]) -> int | None:
    """A number for each orientation. Rounding the cosines would part two that lie on either side of a step."""
    if (axes := geometry.axes) is None:
        return None
    number = next((number for number, other in enumerate(seen) if abs(other - axes).max() < 1e-3), len(seen))
    seen += [axes] * (number == len(seen))
    return number
