"""BART's pair of files: `.hdr` holds the dimensions, and `.cfl` the complex64 values in column-major order."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.file_errors import FileError, damaged
from sblmri.data.series import Geometry
from sblmri.io.arrays.stored import StoredArray, raw_reader
from sblmri.io.spool import Spool

DIMENSIONS = {"coil": 3, "maps": 4, "frame": 10, "slice": 13}
SUFFIXES = (".cfl", ".hdr")
VALUE = np.dtype("<c8")

_MAX_HEADER_BYTES = 2**16
_GEOMETRY_TITLES = ("Pixel spacing (mm)", "Slice thickness (mm)", "Frame time (s)")


def find_pair(path: Path) -> dict[str, Path]:
    """The files that exist of the pair that `path` names, by either file or by their stem."""
    stem = path.stem if path.suffix.lower() in SUFFIXES else path.name
    names = {suffix: (stem + suffix, stem + suffix.upper(), stem + suffix.title()) for suffix in SUFFIXES}
    return {suffix: path.parent / name for suffix in names for name in names[suffix] if (path.parent / name).is_file()}


def open_cfl(path: Path) -> tuple[StoredArray, Geometry]:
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
    return array, _geometry(sections)


def write_cfl(path: Path, images: Spool, geometry: Geometry, stack: str) -> None:
    """Dimensions 0 and 1 are y and x. The geometry goes into sections of the header that BART passes over."""
    dimensions = [*images.shape, *[1] * 14]
    dimensions[DIMENSIONS[stack]] = len(images)
    known = zip(_GEOMETRY_TITLES, vars(geometry).values(), strict=False)
    sections: list[tuple[str, Any]] = [
        ("Dimensions", dimensions),
        *((title, np.ravel(value)) for title, value in known if value),
    ]
    header = "".join(f"# {title}\n{' '.join(map(str, numbers))} \n" for title, numbers in sections)
    named = {suffix: path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix) for suffix in SUFFIXES}
    named[".hdr"].write_bytes(header.encode())
    with named[".cfl"].open("wb") as file:
        file.writelines(image.astype(VALUE).tobytes("F") for image in images)


def _geometry(sections: dict[str, list[str]]) -> Geometry:
    return Geometry.checked(*(sections.get(title) for title in _GEOMETRY_TITLES))
