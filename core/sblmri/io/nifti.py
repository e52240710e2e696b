"""NIfTI-1 and NIfTI-2 in one file. The first axis is x and the second y; nothing is turned or flipped."""

import gzip
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.file_errors import FileError, check_size, damaged, parsing, quiet_library
from sblmri.data.series import Geometry, ReadOptions, Series
from sblmri.io.arrays.axes import parse_axes
from sblmri.io.arrays.series import image_series
from sblmri.io.arrays.stored import Index, NamedArray, StoredArray, Unpacked, raw_reader
from sblmri.io.spool import Spool

SUFFIXES = (".nii", ".nii.gz")

_MILLIMETRES = {"meter": 1e3, "mm": 1.0, "micron": 1e-3}
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_LONGEST_HEADER = 540


def read_nifti(path: Path, options: ReadOptions) -> list[Series]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    with parsing(path, "NIfTI"):
        with gzip.open(path) if packed else path.open("rb") as file:
            header = _header(path, file.read(_LONGEST_HEADER))
        array = _array(path, header, packed, options.max_unpacked_bytes)
        space, time = header.get_xyzt_units()
        zooms = [*map(float, header["pixdim"][1:])]

    note = ""
    if options.axes:
        named = parse_axes(options.axes, array)
    elif len(array.shape) == 3:
        named, note = NamedArray(array, ("x", "y", "frame")), " (it has no time axis; for slices, --axes x,y,slice)"
    else:
        named = NamedArray(array, ("x", "y", "slice", "frame", "", "", "")[: len(array.shape)])
    if "y" not in named.axes or (math.prod(array.shape[4:]) > 1 and not options.axes):
        raise FileError(f"{path.name}: expected the axes x, y, z and time, got {array}; --axes names others")

    # A header that nobody filled in has sizes of 1 and no units.
    millimetres = _MILLIMETRES.get(space, 0 if zooms[:3] == [1, 1, 1] else 1)
    seconds = _SECONDS.get(time, 0 if zooms[3] == 1 else 1) * (named.axes[3:4] == ("frame",))
    spacing = [millimetres * zooms[named.axes.index(name)] for name in "yx"]
    geometry = Geometry.checked(spacing, millimetres * zooms[2], seconds * zooms[3])
    return image_series(named, f"NIfTI array {named}{note}", geometry)


def write_nifti(path: Path, images: Spool, geometry: Geometry, stack: str) -> None:
    """float32 (x, y, 1, frame), with magnitudes in place of complex values, which few viewers show."""
    nibabel = quiet_library("nibabel")
    header = nibabel.Nifti1Header() if len(images) < 2**15 else nibabel.Nifti2Header()
    height, width = images.shape
    header.set_data_shape((width, height, 1, len(images)) if stack == "frame" else (width, height, len(images), 1))
    header.set_data_dtype(np.float32)
    down, across = geometry.pixel_spacing_mm or (1, 1)
    header.set_zooms((across, down, geometry.slice_thickness_mm or 1, geometry.frame_seconds or 1))
    header.set_xyzt_units("mm" if geometry.pixel_spacing_mm else None, "sec" if geometry.frame_seconds else None)
    header.set_slope_inter(1, 0)
    with gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        for image in images:
            file.write((abs(image) if np.iscomplexobj(image) else image).astype(np.float32).tobytes())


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
