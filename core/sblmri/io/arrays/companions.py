"""The mask, coil maps, noise and reference that go with k-space, matched to it by their sizes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.frames import MASK_INFERRED, Fields, Frame, parse_frame
from sblmri.data.series import ReadOptions
from sblmri.data.settings import Settings
from sblmri.io import cfl
from sblmri.io.arrays.axes import Axes, fitting
from sblmri.io.arrays.stored import FIRST_PLACE, NamedArray, Place, StoredArray
from sblmri.io.arrays.variables import Variables, open_role

SHARED_MAPS = "One set of coil maps serves every slice. Maps of (slice, coil, y, x) give each slice its own."


@dataclass(frozen=True)
class Companions:
    """Arrays as found. Those beside a variable named `kspace` must fit it; beside another, they may be anything."""

    mask: StoredArray | None
    maps: StoredArray | None
    reference: StoredArray | None
    noise: StoredArray | None
    binding: bool
    maps_given: bool

    @classmethod
    def find(cls, variables: Variables, main: StoredArray, options: ReadOptions) -> "Companions":
        mask, maps, reference, noise = (variables.beside(main, role) for role in ("mask", "maps", "reference", "noise"))
        if options.maps:
            maps = open_role(options.maps, "maps", options.max_unpacked_bytes)
        binding = main.name == "kspace"
        return cls(
            mask,
            None if options.estimate_maps else maps,
            reference,
            noise if binding else None,
            binding,
            bool(options.maps),
        )

    def hints(self, shape: tuple[int, int]) -> dict[str, int]:
        """The counts of coils and frames that the maps and the reference imply."""
        pixels = shape[0] * shape[1]
        arrays = {"coil": self.maps, "frame": self.reference}
        found = {name: array.size // pixels for name, array in arrays.items() if array and array.size % pixels == 0}
        if self.mask and len(self.mask.shape) == 2 and self.mask.shape[1] == shape[0] and self.mask.size != pixels:
            found.setdefault("frame", self.mask.shape[0])
        return {name: n for name, n in found.items() if n > 1 or name == "coil"}

    def fit_maps(self, kspace: NamedArray, *shapes: tuple[int, int]) -> NamedArray | None:
        """Maps of the first of `shapes` that they fit. Of several sets from `bart ecalib`, the first is used."""
        if self.maps is None:
            return None
        orders = _orders(self.maps, kspace, ("coil", "y", "x"), ("slice", "coil", "y", "x"), ("y", "x"))
        if self.maps.path.suffix.lower() in cfl.SUFFIXES:
            orders.append(("y", "x", "coil", "frame"))
        for shape in shapes:
            sizes = {"y": shape[0], "x": shape[1], "coil": kspace.size("coil"), "slice": kspace.size("slice")}
            for named in fitting(self.maps, orders, sizes):
                if named.size("coil") == kspace.size("coil"):
                    return named
        if self.maps_given or (self.binding and self.maps.name == "maps"):
            raise misfit(self.maps, "maps", f"(coil, y, x) = {(kspace.size('coil'), *shapes[0])}")
        return None

    def fit_reference(self, kspace: NamedArray, shape: tuple[int, int], count: int) -> NamedArray | None:
        if self.reference is None:
            return None
        orders = _orders(self.reference, kspace, ("frame", "y", "x"), ("slice", "y", "x"), ("y", "x"))
        sizes = {"y": shape[0], "x": shape[1], "frame": count, "slice": kspace.size("slice")}
        found = fitting(self.reference, orders, sizes)
        if not found and self.binding:
            raise misfit(self.reference, "a reference", f"(frame, y, x) = {(count, *shape)}")
        return found[0] if found else None

    def noise_samples(self, kspace: NamedArray) -> np.ndarray | None:
        """(coil, sample). One number, or an array as large as the k-space, is something else by that name."""
        if self.noise is None or self.noise.size == 1 or self.noise.shape == kspace.array.shape:
            return None
        orders = [("coil", "sample"), ("sample", "coil"), ("sample",)]
        for named in fitting(self.noise, orders, {"coil": kspace.size("coil")}):
            if named.size("coil") == kspace.size("coil"):
                return next(named.frames(("coil", "sample")))
        raise misfit(self.noise, "noise", f"(coil, sample) with {kspace.size('coil')} coils")

    def fit_mask(self, kspace: NamedArray, fastmri: bool) -> NamedArray | None:
        """Where sizes allow two readings, the one that agrees with the zeros in k-space is taken."""
        if self.mask is None:
            return None
        wanted: list[Axes] = [("frame", "y"), ("frame", "y", "x"), ("y",), ("y", "x"), ("frame", "x"), ("x",)]
        wanted = [("x",)] * fastmri + wanted + [("slice", *axes[1:]) for axes in wanted if axes[0] == "frame"]
        sizes = {name: kspace.size(name) for name in ("frame", "slice", "y", "x")}
        orders = _orders(self.mask, kspace, *wanted)
        if len(self.mask.shape) == len(kspace.axes) and self.mask.shape.count(1):
            orders.insert(0, tuple(name if n > 1 else "" for name, n in zip(kspace.axes, self.mask.shape, strict=True)))
        elif self.mask.shape == kspace.array.shape:
            orders.insert(0, kspace.axes)
        found = fitting(self.mask, orders, sizes | {name: kspace.size(name) for name in ("coil", "echo", "set")})
        measured = measured_in(next(kspace.frames(("coil", "y", "x"))))
        for named in found:
            if np.mean((next(masks(named)) != 0) != measured) < 0.01:
                return named
        if not self.binding:
            return None
        if not found:
            raise misfit(
                self.mask, "a mask", f"(frame, y) or (frame, y, x) = {(sizes['frame'], sizes['y'], sizes['x'])}"
            )
        return found[0]


def measured_in(kspace: np.ndarray) -> np.ndarray:
    """Where (coil, y, x) k-space, which is not yet checked for NaN, is not zero."""
    with np.errstate(invalid="ignore"):
        return np.asarray(kspace.any(axis=0))


def masks(named: NamedArray, place: Place = FIRST_PLACE) -> Iterator[np.ndarray]:
    """Each frame's mask, which broadcasts to (y, x)."""
    return (mask[0] for mask in named.repeated(("coil", "y", "x"), place))


def each(named: NamedArray | None, order: Axes, place: Place = FIRST_PLACE) -> Iterator[np.ndarray | None]:
    """A value for every frame: the array's own, its only one, or None."""
    if named is None:
        return itertools.repeat(None)
    return named.repeated(order, place)


def checked_frame(array: StoredArray, index: int, settings: Settings, fields: Fields) -> Frame:
    """In a file, zeros are the documented way to mark what was not measured, and earn no warning."""
    try:
        frame = parse_frame(settings, fields)
    except InvalidInputError as error:
        raise FileError(f"{array.path.name}, frame {index}: {error}") from error
    return replace(frame, warnings=tuple(warning for warning in frame.warnings if warning != MASK_INFERRED))


def misfit(array: StoredArray, role: str, expected: str) -> FileError:
    return FileError(f"{array.path.name}: expected {role} of {expected}, got {array}")


def _orders(array: StoredArray, kspace: NamedArray, *wanted: Axes) -> list[Axes]:
    """Each set of axes in the order of the k-space itself, of NumPy and of MATLAB."""
    like_kspace = [tuple(name for name in kspace.axes if name in axes) for axes in wanted]
    like_kspace = [order for order, axes in zip(like_kspace, wanted, strict=True) if len(order) == len(axes)]
    inner = ("y", "x", "coil", "slice", "frame")
    like_matlab = [tuple(sorted(axes, key=inner.index)) for axes in wanted]
    usual = [*like_matlab, *wanted] if array.column_major else [*wanted, *like_matlab]
    return like_kspace + usual if array.path == kspace.array.path else usual + like_kspace
