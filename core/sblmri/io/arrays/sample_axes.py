"""The axes of non-Cartesian k-space and of its trajectory, which settle each other."""

import itertools
from collections.abc import Iterator

from sblmri.data import limits
from sblmri.data.file_errors import FileError
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import Axes, fitting
from sblmri.io.arrays.layout import Survey, ask_axes
from sblmri.io.arrays.stored import NamedArray, StoredArray

_KSPACE_ORDERS: list[Axes] = [
    ("frame", "coil", "sample"),
    ("coil", "sample"),
    ("frame", "sample"),
    ("frame", "coil", "spoke", "sample"),
    ("coil", "spoke", "sample"),
    ("frame", "spoke", "sample"),
    ("spoke", "sample"),
    ("sample",),
]
_POINT_ORDERS: list[Axes] = [("frame", "sample"), ("sample",), ("frame", "spoke", "sample"), ("spoke", "sample")]


def fit_samples(
    kspace: StoredArray, named: NamedArray | None, trajectory: StoredArray, maps: StoredArray | None
) -> tuple[NamedArray, NamedArray]:
    """K-space and trajectory with their axes named. Our own layout, (frame, coil, sample), needs no proof."""
    for readings in [[named]] if named else _readings(kspace, _KSPACE_ORDERS):
        found = [(reading, path) for reading in readings for path in _paths(trajectory, reading)[:1]]
        if maps and len(found) > 1:
            found = [pair for pair in found if pair[0].size("coil") in maps.shape] or found
        ours = kspace.name == "kspace" and found and found[0][0].axes in _KSPACE_ORDERS[:2]
        if ours or len(found) == 1:
            return found[0]
        if found:
            raise ask_axes(kspace, "fits its trajectory in more than one way", [pair[0].axes for pair in found])
    expected = f"a trajectory with a (ky, kx) for each sample of {named or kspace}"
    raise FileError(f"{trajectory.path.name}: expected {expected}, got {trajectory}; see --axes")


def fit_spokes(kspace: StoredArray) -> NamedArray:
    """The axes of radial k-space that has no trajectory: the readout is the end axis along which energy gathers."""
    long = Survey(kspace).long_axes
    orders = [order for order in _KSPACE_ORDERS if "spoke" in order]
    for readings in _readings(kspace, orders):
        for reading in readings[:1]:
            pair = (reading.axes.index("sample"), reading.axes.index("spoke"))
            if evidence.readout_axis(evidence.planes(kspace, pair)) == 0:
                if len(readings) == 1 or len(kspace.shape) == 4:
                    return reading
                raise ask_axes(kspace, "is radial, but does not show coils from frames", [r.axes for r in readings])
    choices = [reading.axes for readings in _readings(kspace, orders) for reading in readings]
    raise ask_axes(kspace, f"does not show which of its {len(long)} axes is the readout", choices)


def _readings(kspace: StoredArray, orders: list[Axes]) -> Iterator[list[NamedArray]]:
    """The readings in the order of the array's own program, and then those in reverse."""
    both = [orders, [order[::-1] for order in orders]]
    for candidates in both[::-1] if kspace.column_major else both:
        found = fitting(kspace, candidates, {})
        yield [named for named in found if named.size("coil") <= limits.MAX_COILS and named.size("sample") > 1]


def _paths(trajectory: StoredArray, kspace: NamedArray) -> list[NamedArray]:
    """The readings of a trajectory that give every sample of `kspace` its point."""
    both = [_POINT_ORDERS, [order[::-1] for order in _POINT_ORDERS]]
    orders = list(itertools.chain(*(both[::-1] if trajectory.column_major else both)))
    sizes = {name: kspace.size(name) for name in ("frame", "spoke", "sample")}
    paired = [axes for order in orders for axes in ((*order, "component"), ("component", *order))]
    found = [named for n in (2, 3) for named in fitting(trajectory, paired, {**sizes, "component": n})]
    if trajectory.dtype.kind == "c":
        found += fitting(trajectory, orders, sizes)
    return [named for named in found if all(named.size(name) == sizes[name] for name in ("spoke", "sample"))]
