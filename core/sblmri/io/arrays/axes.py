"""Names for an array's axes: as the user gives them, and as sizes fit them."""

import re
from collections.abc import Iterable, Mapping, Sequence

from sblmri.data.errors import InvalidInputError
from sblmri.io.arrays.stored import NamedArray, StoredArray

Axes = tuple[str, ...]

_SPELLINGS = {
    "frame": "frames time t f phase repetition",
    "coil": "coils channel channels c",
    "y": "ky row rows line lines height h",
    "x": "kx column columns col cols width w",
    "slice": "slices z s",
    "kz": "partition partitions",
    "echo": "echoes contrast contrasts",
    "set": "sets",
    "spoke": "spokes arm arms shot shots",
    "sample": "samples",
    "complex": "ri",
    "colour": "color rgb",
    "": "1 _ -",
}
_NAMES = {spelling: name for name, others in _SPELLINGS.items() for spelling in (name, *others.split())}


def parse_axes(text: str, array: StoredArray) -> NamedArray:
    """`frame,coil,y,x` or `tcyx`: a name for every axis, or for every axis longer than 1."""
    words = re.findall(r"[^\s,;()\[\]]+", text.lower())
    if len(words) == 1 and words[0] not in _NAMES:
        words = list(words[0])
    names = [_NAMES.get(word) for word in words]
    axes = tuple(name for name in names if name is not None)
    used = [name for name in axes if name]
    if len(axes) < len(names) or len(set(used)) < len(used):
        known = ", ".join(name or "1" for name in _SPELLINGS)
        raise InvalidInputError("--axes", f"different names out of {known}", repr(text))
    # MATLAB and BART drop the last axes when they have length 1.
    if array.column_major and set(axes[len(array.shape) :]) <= {"", "frame", "coil", "slice", "echo", "set"}:
        axes = axes[: len(array.shape)]
    placed = place(axes, array.shape) or place(tuple(used), array.shape)
    if placed is None or any(n > 1 for name, n in zip(placed, array.shape, strict=True) if not name):
        raise InvalidInputError("--axes", f"a name for each axis of {array}", repr(text))
    named = NamedArray(array, placed)
    if {"y", "x", "sample", "spoke"} & set(used) not in ({"y", "x"}, {"sample"}, {"sample", "spoke"}):
        raise InvalidInputError("--axes", "both y and x, or else sample", repr(text))
    if "complex" in used and (named.size("complex") != 2 or array.dtype.kind == "c"):
        raise InvalidInputError("--axes", "'complex' on an axis that holds a real and an imaginary part", str(named))
    if "colour" in used and (named.size("colour") > 4 or array.dtype.kind == "c" or "complex" in used):
        raise InvalidInputError("--axes", "'colour' on an axis of red, green and blue", str(named))
    return named


def place(axes: Axes, shape: tuple[int, ...]) -> Axes | None:
    """`axes` if it names every axis of `shape`, or spread over those longer than 1 if it names just them."""
    if len(axes) == len(shape):
        return axes
    if len(axes) != sum(n > 1 for n in shape):
        return None
    names = iter(axes)
    return tuple(next(names) if n > 1 else "" for n in shape)


def fitting(array: StoredArray, candidates: Iterable[Axes], sizes: Mapping[str, int]) -> list[NamedArray]:
    """The different readings of `array`, in the candidates' order, under which its axes have the given sizes."""
    found: dict[Axes, Axes] = {}
    for candidate in candidates:
        axes = place(candidate, array.shape)
        if axes and all(sizes.get(name, n) == n for name, n in zip(axes, array.shape, strict=True)):
            found.setdefault(tuple(name for name, n in zip(axes, array.shape, strict=True) if n > 1), axes)
    return [NamedArray(array, axes) for axes in found.values()]


def spelled(axes: Sequence[str]) -> str:
    """The value of `--axes` that says this."""
    return ",".join(name or "1" for name in axes)
