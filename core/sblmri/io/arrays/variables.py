"""The arrays in a file, which of them to reconstruct, and which go with it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from sblmri.data import checks
from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import MAX_SERIES, AmbiguousFileError, FileError
from sblmri.data.geometry import Geometry
from sblmri.data.series import Domain
from sblmri.io import cfl
from sblmri.io.arrays.stored import FIRST_PLACE, NamedArray, Place, StoredArray
from sblmri.io.hdf5.arrays import FastMri, open_hdf5_arrays
from sblmri.io.hdf5.files import is_hdf5
from sblmri.io.matlab import open_matlab
from sblmri.io.numpy_file import open_numpy

NUMPY_SUFFIXES = (".npy", ".npz")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
SUFFIXES = (*NUMPY_SUFFIXES, *cfl.SUFFIXES, ".mat", *HDF5_SUFFIXES)

ROLES = {
    "mask": ("mask",),
    "maps": ("maps", "smaps", "sens", "csm", "coil_maps", "sensitivities", "b1"),
    "reference": ("reference",),
    "trajectory": ("trajectory", "traj", "ktraj"),
    "noise": ("noise",),
    "sample_times": ("sample_times",),
    "field_map": ("field_map",),
}
SMALLEST_IMAGE_SIDE = 8
"""Shorter axes count as the image's only when nothing else can."""

_GEOMETRY_WIDTHS = dict.fromkeys(vars(Geometry()), 1) | {"pixel_spacing_mm": 2, "position_mm": 3, "orientation": 6}


@dataclass(frozen=True)
class Variables:
    """`kind` names the format, for the user."""

    path: Path
    kind: str
    arrays: list[StoredArray]
    most_bytes: int
    stated_geometry: dict[str, Any] = field(default_factory=dict)
    fastmri: FastMri | None = None
    is_our_layout: bool = False
    """Whether an array named `kspace` is known to have the axes of our `.npz`."""

    def get(self, *names: str) -> StoredArray | None:
        """The array with the first of these names that the file has, in any case."""
        for name in names:
            matches = [array for array in self.arrays if array.name.lower() == name.lower()]
            for array in sorted(matches, key=lambda array: array.name != name):
                array.check(self.most_bytes)
                return array
        return None

    def beside(self, main: StoredArray, role: str) -> StoredArray | None:
        """The array that plays `role` for `main`, in the same struct or group."""
        prefix = main.name.removesuffix(leaf(main))
        found = self.get(*(prefix + name for name in ROLES[role]))
        return None if found is main else found

    def main(self, asked: str | None) -> StoredArray:
        """The array to reconstruct: the one asked for, or `kspace`, or the only one that could be."""
        if asked is not None:
            if self.arrays and not self.arrays[0].name:
                raise InvalidInputError(
                    "--variable", "a file of named arrays", f"{self.path.name}, which has one array"
                )
            if found := self.get(asked, asked.strip("/"), asked.replace("/", ".")):
                return found
            raise self._ask(f"has no numeric variable '{asked}'", self._pictures())
        if found := self.get("kspace"):
            return found
        candidates = self._pictures()
        if len(candidates) > 1:
            helpers = [name for names in ROLES.values() for name in names]
            if any(array.dtype.kind == "c" or named_domain(array) for array in candidates):
                candidates = [array for array in candidates if leaf(array).lower() not in helpers] or candidates
        if len(candidates) > 1:
            raise self._ask("holds more than one array that could be the series", candidates)
        candidates[0].check(self.most_bytes)
        return candidates[0]

    def geometry(self, named: NamedArray | None = None, place: Place = FIRST_PLACE) -> Geometry:
        """A field may have a row for each slice of `named`, and the echo time one for each echo."""
        stated = dict(self.stated_geometry)
        for name in _GEOMETRY_WIDTHS:
            if (array := self.get(name)) and array.size <= 6 * MAX_SERIES and array.dtype.kind != "c":
                stated[name] = array.whole()
        slices, echoes = (named.size("slice"), named.size("echo")) if named else (1, 1)
        own = {}
        for name, values in stated.items():
            width, size = _GEOMETRY_WIDTHS[name], np.size(values)
            rows, row = (echoes, place.echo) if name == "echo_time_ms" and echoes > 1 else (slices, place.slice)
            if size == rows * width:
                own[name] = np.reshape(values, (rows, width))[row]
            elif size <= width and name != "position_mm":
                own[name] = values
        return Geometry.checked(**own)

    def image_shape(self) -> tuple[int, int]:
        """The (y, x) in the variable `shape`."""
        stated = self.get("shape")
        if stated is None or stated.size != 2:
            raise FileError(f"{self.path.name}: expected a variable 'shape' with the image's height and width")
        height, width = checks.whole("shape", stated.whole(), 2**16).ravel().tolist()
        return height, width

    def _pictures(self) -> list[StoredArray]:
        flat = [array for array in self.arrays if sum(n > 1 for n in array.shape) >= 2]
        flat = [array for array in flat if leaf(array).lower() not in ROLES["trajectory"]] or flat
        wide = [array for array in flat if named_domain(array) or sorted(array.shape)[-2] >= SMALLEST_IMAGE_SIDE]
        if flat:
            return wide or flat
        held = ", ".join(map(str, self.arrays[:8])) or "no array of numbers"
        raise FileError(f"{self.path.name}: expected k-space or images with at least two axes, got {held}")

    def _ask(self, problem: str, arrays: list[StoredArray]) -> AmbiguousFileError:
        choices = [
            (array.name, f"{str(array).removeprefix(array.name).strip()} {number_kind(array)}") for array in arrays
        ]
        return AmbiguousFileError(f"{self.path.name} {problem}", "variable", choices[:12])


def open_variables(path: Path, most_bytes: int) -> Variables:
    suffix = path.suffix.lower()
    if suffix in cfl.SUFFIXES or (not path.is_file() and cfl.find_pair(path)):
        array, geometry = cfl.open_cfl(path)
        return Variables(array.path, "BART", [array], most_bytes, geometry)
    path.stat()
    if suffix in NUMPY_SUFFIXES:
        return Variables(path, "NumPy", open_numpy(path), most_bytes, is_our_layout=True)
    if suffix in HDF5_SUFFIXES or (suffix == ".mat" and is_hdf5(path)):
        arrays, fastmri = open_hdf5_arrays(path)
        kind = "fastMRI" if fastmri else "MATLAB v7.3" if any(array.column_major for array in arrays) else "HDF5"
        return Variables(path, kind, arrays, most_bytes, fastmri.geometry.to_json() if fastmri else {}, fastmri)
    if suffix == ".mat":
        return Variables(path, "MATLAB", open_matlab(path, most_bytes), most_bytes)
    raise FileError(f"{path.name}: expected an array in a file that ends in {', '.join(SUFFIXES)}")


def open_role(path: Path, role: str, most_bytes: int) -> StoredArray:
    """The array in a file that was given for one purpose: its only one, the one named for that, or `FILE:VARIABLE`."""
    file, _, name = str(path).rpartition(":")
    if not path.exists() and Path(file).is_file():
        variables = open_variables(Path(file), most_bytes)
        return variables.get(name) or _refuse_role(variables, f"a variable '{name}'")
    variables = open_variables(path, most_bytes)
    others = [array for array in variables.arrays if array.size > 2]
    found = variables.get(*ROLES[role]) or (variables.get(others[0].name) if len(others) == 1 else None)
    return found or _refuse_role(variables, f"one array, one named '{role}', or {path.name}:VARIABLE")


def _refuse_role(variables: Variables, expected: str) -> NoReturn:
    held = ", ".join([str(array) for array in variables.arrays if array.size > 2][:8]) or "none"
    raise FileError(f"{variables.path.name}: expected {expected}, got {held}")


def named_domain(array: StoredArray) -> Domain | None:
    """What an array's name says that it holds."""
    name = leaf(array).lower()
    if re.match("k_?(sp|data)|kus$", name):
        return "kspace"
    return "image" if re.fullmatch("images?|imgs?|reference|reconstruction_(rss|esc)", name) else None


def number_kind(array: StoredArray) -> str:
    return "complex" if array.dtype.kind == "c" else "real"


def leaf(array: StoredArray) -> str:
    return re.split("[./]", array.name)[-1]
