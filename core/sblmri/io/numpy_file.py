"""NumPy's `.npy` and `.npz` as files, whose arrays stay on disk."""

import functools
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import MAX_VARIABLES, FileError, check_size, damaged, parsing
from sblmri.io import npy
from sblmri.io.arrays.stored import Index, StoredArray, Unpacked, raw_reader
from sblmri.io.spool import Spooled

_PIECE_BYTES = 2**20


def open_numpy(path: Path) -> list[StoredArray]:
    """The arrays of numbers in a `.npy` or `.npz` file, which are told apart by content."""
    try:
        with path.open("rb") as file:
            if file.read(2) == b"PK":
                return _open_npz(path)
            file.seek(0)
            with parsing(path, "NumPy"):
                header = npy.read_header("its content", file)
        _check(path, "its content", header, path.stat().st_size)
    except InvalidInputError as error:
        raise FileError(f"{path.name}: {error}") from None
    return [StoredArray(path, "", header.shape, header.dtype, _reader(path, 0, header))]


def write_npy(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, parts: Iterable[np.ndarray]) -> None:
    """One array, from its parts in order."""
    np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    for part in parts:
        file.write(part.astype(dtype, copy=False).tobytes())


def write_npz(path: Path, members: Mapping[str, Spooled | np.ndarray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in members.items():
            # A ZipInfo has a fixed date, so the same arrays always give the same bytes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                if isinstance(member, Spooled):
                    write_npy(file, (len(member), *member[0].shape), member.dtype, member)
                else:
                    write_npy(file, member.shape, member.dtype, [member])


def _open_npz(path: Path) -> list[StoredArray]:
    arrays = []
    with parsing(path, ".npz"), zipfile.ZipFile(path) as archive:
        check_size(path, "arrays", len(archive.infolist()), MAX_VARIABLES)
        for info in archive.infolist():
            name = info.filename.removesuffix(".npy")
            if name == info.filename or name.startswith("__MACOSX/"):
                continue
            npy.check_method(name, info)
            with archive.open(info) as file:
                header = npy.read_header(name, file)
            if header.holds_numbers or name in ("kspace", "mask", "maps", "reference", "trajectory"):
                _check(path, name, header, info.file_size)
                arrays.append(StoredArray(path, name, header.shape, header.dtype, _member(path, info, header)))
    return arrays


def _check(path: Path, name: str, header: npy.NpyHeader, length: int) -> None:
    npy.check_numbers(name, header)
    if header.end > length:
        raise damaged(path, "NumPy", f"{length:,} bytes of {header.end:,}")


def _reader(source: Path | Unpacked, start: int, header: npy.NpyHeader) -> Callable[[Index], np.ndarray]:
    return raw_reader(source, start + header.offset, header.shape, header.dtype, header.fortran_order)


def _member(path: Path, info: zipfile.ZipInfo, header: npy.NpyHeader) -> Callable[[Index], np.ndarray]:
    def pieces() -> Iterator[bytes]:
        """The member's bytes, ending in the check of their CRC."""
        with zipfile.ZipFile(path) as archive, archive.open(info) as file:
            if info.file_size > header.end + npy.LONGEST_HEADER:
                raise damaged(path, ".npz", f"{info.filename} is longer than its array")
            yield from iter(lambda: file.read(_PIECE_BYTES), b"")

    @functools.cache
    def reader() -> Callable[[Index], np.ndarray]:
        if info.compress_type == zipfile.ZIP_DEFLATED:
            return _reader(Unpacked(pieces), 0, header)
        if sum(map(len, pieces())) != info.file_size:
            raise damaged(path, ".npz")
        with path.open("rb") as file:
            return _reader(path, npy.data_offset(file, info), header)

    def read(index: Index) -> np.ndarray:
        with parsing(path, ".npz"):
            return reader()(index)

    return read
