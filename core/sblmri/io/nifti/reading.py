"""NIfTI in."""

import gzip
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.file_errors import FileError, check_size, damaged, parsing, quiet_library
from sblmri.data.geometry import Geometry, is_orientation
from sblmri.data.series import ReadOptions, Series
from sblmri.io.arrays.axes import parse_axes
from sblmri.io.arrays.evidence import still_axis
from sblmri.io.arrays.layout import ask_axes
from sblmri.io.arrays.series import image_series
from sblmri.io.arrays.stored import Index, NamedArray, Place, StoredArray, Unpacked, raw_reader
from sblmri.io.complex_images import joined
from sblmri.io.nifti.parts import find_parts
from sblmri.io.nifti.writing import LPS_TO_RAS

NIFTI_SUFFIXES = (".nii", ".nii.gz")

_MILLIMETRES = {"meter": 1e3, "mm": 1.0, "micron": 1e-3}
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_LONGEST_HEADER = 540


def read_nifti(path: Path, options: ReadOptions) -> list[Series]:
    """With the file of its phase or imaginary part, if one lies beside it."""
    parts = find_parts(path)
    if not parts:
        return _read(path, options)[0]
    (first, _), (second, intercept) = (_read(part, options) for part in parts.paths)
    if [(one.shape, one.count) for one in first] != [(one.shape, one.count) for one in second]:
        raise FileError(f"{parts.paths[1].name}: expected the size of {parts.paths[0].name}, whose other part it is")
    note = f"complex, from {parts.paths[0].name} and {parts.paths[1].name}"
    return list(joined(first, second, parts.is_polar, intercept, note))


def _read(path: Path, options: ReadOptions) -> tuple[list[Series], float]:
    """The series, and the intercept of their values' scale."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    with parsing(path, "NIfTI"):
        with gzip.open(path) if packed else path.open("rb") as content:
            header = _header(path, content.read(_LONGEST_HEADER))
        array = _array(path, header, packed, options.max_unpacked_bytes)
        space, time = header.get_xyzt_units()
        zooms = [*map(float, header["pixdim"][1:])]
        affine, intercept = _affine(header), header.get_slope_inter()[1] or 0

    note = ""
    if options.axes:
        named = parse_axes(options.axes, array)
    elif len(array.shape) == 3:
        named, note = NamedArray(array, ("x", "y", "frame")), " (it has no time axis; for slices, --axes x,y,slice)"
    else:
        named = NamedArray(array, ("x", "y", "slice", "frame", "", "", "")[: len(array.shape)])
    if "y" not in named.axes or "kz" in named.axes or (math.prod(array.shape[4:]) > 1 and not options.axes):
        raise FileError(f"{path.name}: expected the axes x, y, z and time, got {array}; --axes names others")
    # In the scanner's coordinates, a third axis is time only if its images show that.
    if note and affine is not None and 1 in (header["sform_code"], header["qform_code"]) and _holds_slices(array):
        raise ask_axes(array, "has no time axis, and changes along its third", [("x", "y", "slice"), named.axes])

    # A header that nobody filled in has sizes of 1 and no units.
    is_blank = zooms[:3] == [1, 1, 1] and (affine is None or np.array_equal(affine, np.eye(4)))
    millimetres = _MILLIMETRES.get(space, 0 if is_blank else 1)
    seconds = _SECONDS.get(time, 0 if zooms[3] == 1 else 1) * (named.axes[3:4] == ("frame",))
    x, y = named.axes.index("x"), named.axes.index("y")
    third = min({0, 1, 2} - {x, y})
    sizes = Geometry.checked(
        (millimetres * zooms[y], millimetres * zooms[x]), millimetres * zooms[third], seconds * zooms[3]
    )

    def geometry(place: Place) -> Geometry:
        if (
            affine is None
            or not millimetres
            or max(x, y) > 2
            or (named.size("slice") > 1 and named.axes[third] != "slice")
        ):
            return sizes
        columns = (LPS_TO_RAS @ affine)[:3].T * millimetres
        lengths = np.linalg.norm(columns[[y, x]], axis=1)
        if not is_orientation(cosines := columns[[x, y]] / np.maximum(lengths[::-1, None], 1e-9)):
            return sizes
        placed = replace(sizes, pixel_spacing_mm=tuple(lengths.tolist()), orientation=tuple(cosines.ravel().tolist()))
        return placed.with_corner(columns[3] + place.slice * columns[third], (named.size("y"), named.size("x")))

    return image_series(named, f"NIfTI array {named}{note}", geometry), intercept


def _affine(header: Any) -> np.ndarray | None:
    """The sform, or else the qform, where one is stated."""
    if not (header["sform_code"] > 0 or header["qform_code"] > 0):
        return None
    if header["pixdim"][0] != -1:
        header["pixdim"][0] = 1  # As the standard says of 0, which nibabel refuses.
    try:
        affine = header.get_best_affine()
    except (ValueError, quiet_library("nibabel").spatialimages.HeaderDataError):
        return None
    return affine if np.isfinite(affine).all() else None


def _holds_slices(array: StoredArray) -> bool:
    return array.shape[2] > 1 and still_axis(array) != 2


def _header(path: Path, start: bytes) -> Any:
    nibabel = quiet_library("nibabel")
    if start[344:347] == b"n+1":
        return nibabel.Nifti1Header(start[:348], check=False)
    if start[4:7] == b"n+2":
        return nibabel.Nifti2Header(start, check=False)
    raise damaged(path, "NIfTI")


def _array(path: Path, header: Any, packed: bool, most_bytes: int) -> StoredArray:
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    offset = max(int(header.get_data_offset()), header.single_vox_offset)
    if dtype.kind not in "iufc" or not 2 <= len(shape) <= 7 or min(shape) < 1:
        raise FileError(f"{path.name}: expected images of numbers, got shape {shape} of {dtype.name}")
    needed = offset + math.prod(shape) * dtype.itemsize
    check_size(path, "bytes", needed, most_bytes)
    if needed > path.stat().st_size * (1100 if packed else 1):
        raise damaged(path, "NIfTI", f"too short for the {needed:,} bytes that it declares")

    def pieces() -> Iterator[bytes]:
        with gzip.open(path) as file:
            yield from itertools.islice(iter(lambda: file.read(2**20), b""), needed // 2**20 + 2)
            if file.tell() < needed:
                raise damaged(path, "NIfTI")

    plain = raw_reader(Unpacked(pieces) if packed else path, offset, shape, dtype, True)
    slope, intercept = header.get_slope_inter()

    def read(index: Index) -> np.ndarray:
        with parsing(path, "NIfTI"):
            values = plain(index)
            return values if slope is None or (slope, intercept) == (1, 0) else values * np.float64(slope) + intercept

    read((slice(1),) * len(shape))  # A cut file is refused now, and not after its first frames.
    return StoredArray(path, "", shape, dtype, read, column_major=True)
