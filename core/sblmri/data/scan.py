"""The series of one acquisition, together."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Generic, Protocol, TypeVar

import numpy as np

from sblmri.data.geometry import Geometry

_PARALLEL = 1e-3
"""The most by which two slices' direction cosines differ when they belong to one stack."""


class Member(Protocol):
    """What a scan needs to know of a series. A file's `Series` has it, and so has a stored session."""

    @property
    def slice(self) -> int: ...
    @property
    def contrast(self) -> int: ...
    @property
    def set(self) -> int: ...
    @property
    def geometry(self) -> Geometry: ...


M = TypeVar("M", bound=Member)


class Scan(Generic[M]):
    """Series by slice, contrast (echo) and set (flow encoding, for one), which are MRD's counters.

    Parallel slices whose positions are known are ordered along their normal. Others keep their counters' order.
    """

    def __init__(self, series: Iterable[M]) -> None:
        by_counter = sorted(series, key=lambda one: (one.slice, one.contrast, one.set))
        slices = _grouped(by_counter, lambda one: one.slice)
        if (depths := depths_mm([members[0].geometry for members in slices])) is not None:
            slices = [slices[index] for index in np.argsort(depths.round(3), kind="stable")]
        self.slices: list[list[M]] = slices
        """For each slice, its contrasts and sets. They share coil maps and a phase reference."""

    def __iter__(self) -> Iterator[M]:
        return (one for members in self.slices for one in members)

    def __len__(self) -> int:
        return sum(map(len, self.slices))

    @property
    def stacks(self) -> list[list[M]]:
        """For each contrast and set, its slices."""
        stacks = _grouped(self, lambda one: (one.contrast, one.set))
        return sorted(stacks, key=lambda stack: (stack[0].contrast, stack[0].set))


def depths_mm(geometries: list[Geometry]) -> np.ndarray | None:
    """Each slice's distance from the origin along their common normal. None unless all are placed and parallel."""
    if not geometries or (axes := geometries[0].axes) is None:
        return None
    for geometry in geometries:
        if geometry.position_mm is None or (own := geometry.axes) is None or abs(own - axes).max() > _PARALLEL:
            return None
    return np.array([geometry.position_mm for geometry in geometries]) @ axes[2]


def _grouped(series: Iterable[M], key: Callable[[M], Hashable]) -> list[list[M]]:
    groups = defaultdict(list)
    for one in series:
        groups[key(one)].append(one)
    return list(groups.values())
