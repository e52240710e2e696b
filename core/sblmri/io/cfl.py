"""BART's pair of files: `.hdr` holds the dimensions, and `.cfl` the complex64 values in column-major order."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.file_errors import FileError, damaged
from sblmri.io.arrays.stored import StoredArray, raw_reader
from sblmri.io.solved import Stack

DIMENSIONS = {"coil": 3, "maps": 4, "frame": 10, "slice": 13}
SUFFIXES = (".cfl", ".hdr")
VALUE = np.dtype("<c8")

_MAX_HEADER_BYTES = 2**16
_GEOMETRY_TITLES = {
    "pixel_spacing_mm": "Pixel spacing (mm)",
    "slice_thickness_mm": "Slice thickness (mm)",
    "frame_seconds": "Frame time (s)",
    "position_mm": "Position (mm)",
    "orientation": "Orientation",
    "echo_time_ms": "Echo time (ms)",
    "repetition_time_ms": "Repetition time (ms)",
}


def find_pair(path: Path) -> dict[str, Path]:
    """The files that exist of the pair that `path` names, by either file or by their stem."""
    stem = path.stem if path.suffix.lower() in SUFFIXES else path.name
    names = {suffix: (stem + suffix, stem + suffix.upper(), stem + suffix.title()) for suffix in SUFFIXES}
    return {suffix: path.parent / name for suffix in names for name in names[suffix] if (path.parent / name).is_file()}


def open_cfl(path: Path) -> tuple[StoredArray, dict[str, Any]]:
    """The array, and the fields of `Geometry` that the header states."""
    pair = find_pair(path)
    for suffix in SUFFIXES:
        if suffix not in pair:
            raise FileError(f"{path.name}: BART data is a pair of files, and the {suffix} file is missing")
    header, values = pair[".hdr"], pair[".cfl"]
    with header.open("rb") as file:
        start = file.read(_MAX_HEADER_BYTES)
    text = start.decode("utf-16" if start[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    sections = {title.strip(): line.split() for title, line in re.findall(r"#([^\r\n#]*)\s+([^\r\n#]+)", text)}
    words = sections.get("Dimensions", [])
    if not words or not all(re.fullmatch("[1-9][0-9]{0,11}", word) for word in words):
        raise damaged(header, "BART header", "expected '# Dimensions' and a line of positive whole numbers")
    shape = tuple(map(int, words))
    while len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    needed, length = math.prod(shape[:64]) * VALUE.itemsize, values.stat().st_size
    if length != needed:
        raise damaged(values, "BART", f"{length:,} bytes, where the header declares {needed:,}")
    array = StoredArray(values, "", shape, VALUE, raw_reader(values, 0, shape, VALUE, True), column_major=True)
    return array, {name: sections[title] for name, title in _GEOMETRY_TITLES.items() if title in sections}


def write_cfl(path: Path, stack: Stack) -> None:
    """Dimensions 0 and 1 are y and x, but a Cartesian volume has (x, y, z), with the readout first as in its k-space.

    The geometry goes into sections of the header that BART passes over.
    """
    readout_first = stack.series[0].readout_is_x
    dimensions = [*(stack.shape[::-1] if readout_first else stack.shape), *[1] * 14]
    dimensions[DIMENSIONS["frame"]] = stack.count
    dimensions[2 if stack.is_volume else DIMENSIONS["slice"]] = len(stack.series)
    known = stack.stated_geometry()
    sections: list[Any] = [
        ("Dimensions", dimensions),
        *((_GEOMETRY_TITLES[name], np.ravel(known[name])) for name in known),
    ]
    header = "".join(f"# {title}\n{' '.join(map(str, numbers))} \n" for title, numbers in sections)
    named = {suffix: path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix) for suffix in SUFFIXES}
    named[".hdr"].write_bytes(header.encode())
    images = stack if stack.is_volume else (image for series in stack.series for image in series.images)
    with named[".cfl"].open("wb") as file:
        file.writelines(image.astype(VALUE).tobytes("C" if readout_first else "F") for image in images)
