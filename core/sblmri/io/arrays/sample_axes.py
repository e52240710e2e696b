"""The axes of non-Cartesian k-space and of its trajectory, which settle each other."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sblmri.data import limits
from sblmri.data.file_errors import FileError
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import Axes, fitting
from sblmri.io.arrays.kspace_axes import USUAL_COILS
from sblmri.io.arrays.layout import Survey, ask_axes
from sblmri.io.arrays.neighbours import ALIKE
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
    ("frame", "coil", "kz", "sample"),
    ("frame", "coil", "kz", "spoke", "sample"),
]
_OUR_ORDERS = [*_KSPACE_ORDERS[:2], _KSPACE_ORDERS[-2]]
_POINT_ORDERS: list[Axes] = [("frame", "sample"), ("sample",), ("frame", "spoke", "sample"), ("spoke", "sample")]
_Fit = tuple[Axes, NamedArray, NamedArray]
"""The stored k-space's axes, and the k-space and its trajectory as they are read."""


def fit_samples(
    kspace: StoredArray, named: NamedArray | None, trajectory: StoredArray, maps: StoredArray | None
) -> tuple[NamedArray, NamedArray]:
    """K-space and trajectory with their axes named. Our own layout, (frame, coil, sample), needs no proof."""
    candidates = [[named]] if named else list(_readings(kspace, _KSPACE_ORDERS))
    for pairs, readings in itertools.product((_as_stored, _one_flat), candidates):
        found = [pair for reading in readings for pair in itertools.islice(pairs(reading, trajectory), 1)]
        stacks = [pair for pair in found if pair[1].size("kz") > 1 and _peaks_along_kz(pair[1])]
        found = stacks or [pair for pair in found if "kz" not in pair[0]] or found
        if maps and len(found) > 1:
            found = [pair for pair in found if pair[1].size("coil") in maps.shape] or found
        if len(found) == 2 and (coils := [pair for pair in found if _are_coils(pair[1])]) and kspace.name != "kspace":
            found = coils
        if not found:
            continue
        axes, reading, path = found[0]
        is_ours = kspace.name == "kspace" and (axes in _OUR_ORDERS or len(found) == 1)
        if named or is_ours:
            return reading, path
        if len(found) == 1 and "kz" not in axes:
            is_settled = "frame" in path.axes or (maps and reading.size("coil") in maps.shape)
            if not is_settled and reading.size("frame") > 1 and _are_in_phase(reading):
                raise ask_axes(kspace, "fits its trajectory, but does not show its coils", _renamings(kspace, axes))
            return reading, path
        choices = [pair[0] for pair in found]
        choices += [tuple(name.replace("kz", "slice") for name in axes) for axes in choices if "kz" in axes]
        raise ask_axes(kspace, "fits its trajectory in more than one way", choices)
    expected = f"a trajectory with a (ky, kx) for each sample of {named or kspace}"
    raise FileError(f"{trajectory.path.name}: expected {expected}, got {trajectory}" + "; see --axes" * (not named))


def fit_spokes(kspace: StoredArray) -> NamedArray:
    """The axes of radial k-space that has no trajectory: the readout is the end axis along which energy gathers.

    Of two more axes, only NumPy's (frame, coil) is a habit. Other programs' users put slices and coils either way.
    """
    long = Survey(kspace).long_axes
    orders = [order for order in _KSPACE_ORDERS if "spoke" in order and "kz" not in order]
    for readings in _readings(kspace, orders):
        for reading in readings[:1]:
            pair = (reading.axes.index("sample"), reading.axes.index("spoke"))
            if evidence.readout_axis(evidence.planes(kspace, pair)) != 0:
                continue
            if len(long) == 4:
                is_usual = pair == (3, 2) and (kspace.name == "kspace" or not _are_in_phase(reading))
                if not is_usual:
                    problem = "is radial, but does not show coils from slices and frames"
                    raise ask_axes(kspace, problem, _renamings(kspace, reading.axes))
            elif len(readings) > 1 and len(kspace.shape) != 4:
                raise ask_axes(kspace, "is radial, but does not show coils from frames", [r.axes for r in readings])
            return reading
    choices = [reading.axes for readings in _readings(kspace, orders) for reading in readings]
    raise ask_axes(kspace, f"does not show which of its {len(long)} axes is the readout", choices)


def _as_stored(kspace: NamedArray, trajectory: StoredArray) -> Iterator[_Fit]:
    return ((kspace.axes, kspace, path) for path in _paths(trajectory, kspace))


def _one_flat(kspace: NamedArray, trajectory: StoredArray) -> Iterator[_Fit]:
    """Where only one of the two has its spokes on an axis of their own, as mri-nufft's trajectories have."""
    spokes, samples = kspace.size("spoke"), kspace.size("sample")
    if spokes > 1:
        flat = replace(kspace.array, shape=(spokes * samples,))
        for path in _paths(trajectory, NamedArray(flat, ("sample",))):
            yield kspace.axes, kspace, path.with_spokes(spokes)
    elif "spoke" not in kspace.axes:
        lengths = trajectory.shape[::-1] if trajectory.column_major else trajectory.shape
        for cut in (kspace.with_spokes(n) for n in dict.fromkeys(lengths) if 1 < n < samples and samples % n == 0):
            yield from ((kspace.axes, cut, path) for path in _paths(trajectory, cut))


def _renamings(kspace: StoredArray, axes: Axes) -> list[Axes]:
    """Every reading of the two axes that `axes` takes for coils and frames."""
    others = [pair for name in ("frame", "slice", "kz") for pair in (("coil", name), (name, "coil"))]
    choices = [tuple({"coil": one, "frame": other}.get(name, name) for name in axes) for one, other in others]
    return [choice for choice in choices if kspace.shape[choice.index("coil")] <= limits.MAX_COILS]


def _neighbour_correlations(kspace: NamedArray) -> np.ndarray:
    values = evidence.normalised(next(kspace.frames(("coil", "spoke", "sample")))).reshape(kspace.size("coil"), -1)
    values /= np.linalg.norm(values, axis=1, keepdims=True) + 1e-30
    return (values[1:].conj() * values[:-1]).sum(axis=1)


def _are_in_phase(kspace: NamedArray) -> bool:
    """Whether the neighbours that are named coils are as alike as slices and frames are."""
    return kspace.size("coil") > 1 and bool(_neighbour_correlations(kspace).real.min() > ALIKE)


def _are_coils(kspace: NamedArray) -> bool:
    """Whether the only axis besides the samples is named so, and its neighbours are too unlike for frames."""
    if kspace.size("coil") < 4 or kspace.size("frame") > 1:
        return False
    correlations = _neighbour_correlations(kspace)
    return bool(np.median(abs(correlations)) < ALIKE and abs(correlations.mean()) < 0.4)


def _peaks_along_kz(kspace: NamedArray) -> bool:
    energy = evidence.partition_energies(kspace)
    return bool(len(energy) > 3 and energy[len(energy) // 2] > 3 * np.median(energy))


def _readings(kspace: StoredArray, orders: list[Axes]) -> Iterator[list[NamedArray]]:
    """The readings in the order of the array's own program, and then those in reverse."""
    both = [orders, [order[::-1] for order in orders]]
    for candidates in both[::-1] if kspace.column_major else both:
        found = [named for named in fitting(kspace, candidates, {}) if named.size("sample") > 1]
        usual = [named for named in found if named.size("coil") <= USUAL_COILS]
        possible = [named for named in found if named.size("coil") <= limits.MAX_COILS]
        yield possible if kspace.name == "kspace" else usual or possible


def _paths(trajectory: StoredArray, kspace: NamedArray) -> list[NamedArray]:
    """The readings of a trajectory that give every sample of `kspace` its point."""
    both = [_POINT_ORDERS, [order[::-1] for order in _POINT_ORDERS]]
    orders = list(itertools.chain(*(both[::-1] if trajectory.column_major else both)))
    sizes = {name: kspace.size(name) for name in ("frame", "spoke", "sample", "kz")}
    if "kz" in kspace.axes or "slice" in kspace.axes:  # A stack's trajectory may list every partition.
        sizes["slice"] = kspace.size("slice")
        own = [name for name in kspace.axes if name in sizes and sizes[name] > 1]
        orders += [tuple(own), tuple(name for name in own if name != "frame")]
    paired = [axes for order in orders for axes in ((*order, "component"), ("component", *order))]
    found = [named for n in (2, 3) for named in fitting(trajectory, paired, {**sizes, "component": n})]
    if trajectory.dtype.kind == "c":
        found += fitting(trajectory, orders, sizes)
    return [named for named in found if all(named.size(name) == sizes[name] for name in ("spoke", "sample"))]
