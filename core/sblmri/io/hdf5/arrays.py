"""Arrays in HDF5 files: MATLAB's `-v7.3`, fastMRI's, and plain ones."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sblmri.data.file_errors import MAX_FRAME_VALUES, check_size, damaged, parsing
from sblmri.data.geometry import Geometry
from sblmri.io.arrays.stored import Index, StoredArray, to_complex
from sblmri.io.hdf5.files import datasets, open_hdf5, short_text

LONGEST_PLAIN_READOUT = 512
"""fastMRI's readouts are longer than this, being oversampled twice."""

_FASTMRI_IMAGES = ("reconstruction_rss", "reconstruction_esc")
_FASTMRI_ATTRIBUTES = ("acquisition", "patient_id", "acceleration", "num_low_frequency")
_COMPLEX_FIELDS = ({"real", "imag"}, {"r", "i"}, {"re", "im"})
_MAX_PACKING = 10_000
"""Declared bytes over the file's size. Deflate packs at most about 1,000 to 1; the rest was never written."""


@dataclass(frozen=True)
class FastMri:
    """What a fastMRI file says of its images: their (y, x) without the oversampling, and their geometry."""

    keep: tuple[int, int] | None = None
    geometry: Geometry = field(default_factory=Geometry)


def open_hdf5_arrays(path: Path) -> tuple[list[StoredArray], FastMri | None]:
    """The numeric datasets. The file stays open for as long as one of them is alive."""
    with path.open("rb") as start:
        matlab = start.read(6) == b"MATLAB"
    file = open_hdf5(path)
    with parsing(path, "HDF5"):
        found = dict(datasets(file, path))
        matlab = matlab or path.suffix.lower() == ".mat" or any("MATLAB_class" in d.attrs for d in found.values())
        arrays = [_array(path, name, dataset, matlab) for name, dataset in found.items() if _holds_numbers(dataset)]
        return arrays, None if matlab else _fastmri(path, file, found)


def _holds_numbers(dataset: Any) -> bool:
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs or "MATLAB_object_decode" in dataset.attrs:
        return False
    names = dataset.dtype.names
    if names:
        return set(names) in _COMPLEX_FIELDS and all(dataset.dtype[name].kind in "iuf" for name in names)
    # MATLAB stores text as uint16, and names the class in a string of fixed length.
    classed = "MATLAB_class" in dataset.attrs and dataset.attrs.get_id("MATLAB_class").dtype.kind == "S"
    return dataset.dtype.kind in "biufc" and not (classed and dataset.attrs["MATLAB_class"] == b"char")


def _array(path: Path, name: str, dataset: Any, matlab: bool) -> StoredArray:
    """MATLAB's axes are stored in reverse, and are turned back."""
    parts = sorted(dataset.dtype.names or (), reverse=True)

    def read(index: Index) -> np.ndarray:
        with parsing(path, "HDF5"):
            if dataset.nbytes > max(2**24, _MAX_PACKING * path.stat().st_size):
                raise damaged(path, "HDF5", f"{name} declares {dataset.nbytes:,} bytes, far more than the file holds")
            check_size(path, "values in a chunk", math.prod(dataset.chunks or ()), MAX_FRAME_VALUES)
            values = np.asarray(dataset[index[::-1] if matlab else index])
        values = to_complex(values[parts[0]], values[parts[1]]) if parts else values
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        return values.T if matlab else values

    dtype = np.result_type(dataset.dtype[0], np.complex64) if parts else dataset.dtype
    shape = dataset.shape[::-1] if matlab else dataset.shape
    return StoredArray(path, name.replace("/", ".") if matlab else name, shape, dtype, read, matlab)


def _fastmri(path: Path, file: Any, found: dict[str, Any]) -> FastMri | None:
    if "kspace" not in found or found["kspace"].ndim not in (3, 4) or "trajectory" in found:
        return None
    images = [found[name].shape[1:] for name in _FASTMRI_IMAGES if name in found and found[name].ndim == 3]
    header = _recon_space(short_text(found["ismrmrd_header"], path)) if "ismrmrd_header" in found else FastMri()
    marked = images or "ismrmrd_header" in found or any(name in file.attrs for name in _FASTMRI_ATTRIBUTES)
    if not (marked or LONGEST_PLAIN_READOUT < found["kspace"].shape[-2] <= 2 * LONGEST_PLAIN_READOUT):
        return None
    return FastMri(images[0] if images else header.keep, header.geometry)


def _recon_space(header: bytes) -> FastMri:
    """The header's readout, x, runs down the stored rows. Nothing but the recon space is taken from it."""
    try:
        root = ElementTree.fromstring(header.rstrip(b"\0"))

        def sizes(element: str, axes: str) -> list[float]:
            return [float(root.findtext(f".//{{*}}reconSpace/{{*}}{element}/{{*}}{axis}") or 0) for axis in axes]

        rows, columns = map(int, sizes("matrixSize", "xy"))
        height, width, thickness = sizes("fieldOfView_mm", "xyz")
    except (ElementTree.ParseError, ValueError):
        return FastMri()
    if min(rows, columns) < 1:
        return FastMri()
    return FastMri((rows, columns), Geometry.checked((height / rows, width / columns), thickness, None))
