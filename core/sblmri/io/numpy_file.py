"""NumPy's `.npy` and `.npz`. Only headers are parsed and only numbers are read, so nothing is ever unpickled."""

import functools
import io
import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from sblmri.data.file_errors import MAX_VARIABLES, FileError, check_size, damaged, parsing
from sblmri.io.arrays.stored import Index, StoredArray, Unpacked, raw_reader
from sblmri.io.spool import Spool

MAX_HEADER_BYTES = 10_000
_PIECE_BYTES = 2**20
_LOCAL_HEADER = struct.Struct("<26xHH")


def open_numpy(path: Path) -> list[StoredArray]:
    """The arrays of numbers in a `.npy` or `.npz` file, which are told apart by content."""
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            return _open_npz(path)
        file.seek(0)
        with parsing(path, "NumPy"):
            shape, fortran, dtype, offset = _header(path, file, path.stat().st_size)
    if dtype.kind not in "biufc":
        raise FileError(f"{path.name}: expected numbers, got {_kind(dtype)}")
    return [StoredArray(path, "", shape, dtype, raw_reader(path, offset, shape, dtype, fortran))]


def write_npy(file: IO[bytes], arrays: Spool) -> None:
    """The arrays, stacked along a new first axis."""
    header = {"descr": arrays.dtype.str, "fortran_order": False, "shape": (len(arrays), *arrays.shape)}
    np.lib.format.write_array_header_1_0(file, header)
    for array in arrays:
        file.write(array.tobytes())


def write_npz(path: Path, members: dict[str, Spool | np.ndarray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in members.items():
            # A ZipInfo has a fixed date, so the same arrays always give the same bytes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                if isinstance(member, Spool):
                    write_npy(file, member)
                else:
                    np.lib.format.write_array(file, member, allow_pickle=False)


def _kind(dtype: np.dtype) -> str:
    return "pickled Python objects, which are never loaded" if dtype.hasobject else "text or records"


def _header(path: Path, file: IO[bytes], length: int) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    start = io.BytesIO(file.read(MAX_HEADER_BYTES))
    if start.getvalue()[:1] == b"\x80":
        raise FileError(f"{path.name}: expected a NumPy array, got a pickle, which is never loaded")
    first_version = np.lib.format.read_magic(start) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(start)
    needed = start.tell() + math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or (needed > length and not dtype.hasobject):
        raise damaged(path, "NumPy", f"{length:,} bytes of {needed:,}")
    return shape, fortran, dtype, start.tell()


def _open_npz(path: Path) -> list[StoredArray]:
    arrays = []
    with parsing(path, ".npz"), zipfile.ZipFile(path) as archive:
        check_size(path, "arrays", len(archive.infolist()), MAX_VARIABLES)
        for info in archive.infolist():
            name = info.filename.removesuffix(".npy")
            if name == info.filename or name.startswith("__MACOSX/"):
                continue
            # Other methods unpack a whole block at once, however large it turns out.
            if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise FileError(f"{path.name}: expected {name} stored or deflated, as NumPy saves it")
            with archive.open(info) as file:
                shape, fortran, dtype, offset = _header(path, file, info.file_size)
            if dtype.kind in "biufc":
                arrays.append(StoredArray(path, name, shape, dtype, _member(path, info, offset, shape, dtype, fortran)))
            elif name in ("kspace", "mask", "maps", "reference", "trajectory"):
                raise FileError(f"{path.name}: expected numbers in {name}, got {_kind(dtype)}")
    return arrays


def _member(
    path: Path, info: zipfile.ZipInfo, offset: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool
) -> Callable[[Index], np.ndarray]:
    def pieces() -> Iterator[bytes]:
        """The member's bytes, ending in the check of their CRC."""
        with zipfile.ZipFile(path) as archive, archive.open(info) as file:
            if info.file_size > offset + math.prod(shape) * dtype.itemsize + MAX_HEADER_BYTES:
                raise damaged(path, ".npz", f"{info.filename} is longer than its array")
            yield from iter(lambda: file.read(_PIECE_BYTES), b"")

    @functools.cache
    def reader() -> Callable[[Index], np.ndarray]:
        if info.compress_type == zipfile.ZIP_DEFLATED:
            return raw_reader(Unpacked(pieces), offset, shape, dtype, fortran)
        if sum(map(len, pieces())) != info.file_size:
            raise damaged(path, ".npz")
        with path.open("rb") as file:
            file.seek(info.header_offset)
            start = sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))) + file.tell()
        return raw_reader(path, start + offset, shape, dtype, fortran)

    def read(index: Index) -> np.ndarray:
        with parsing(path, ".npz"):
            return reader()(index)

    return read
