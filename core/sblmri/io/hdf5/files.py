"""HDF5 files, opened read-only and kept from reading any other file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import MAX_VARIABLES, FileError, check_size, parsing
from sblmri.io.hdf5.heap import Heaps

SIGNATURE = b"\x89HDF\r\n\x1a\n"
MAX_DEPTH = 4
MAX_TEXT_BYTES = 2**20


def is_hdf5(path: Path) -> bool:
    """MATLAB puts 512 bytes of its own before the signature."""
    with path.open("rb") as file:
        start = file.read(512 + len(SIGNATURE))
    return start.startswith((SIGNATURE, b"MATLAB 7.3")) or start[512:] == SIGNATURE


def open_hdf5(path: Path) -> Any:
    """An `h5py.File`. Reach what is in it through `member` or `datasets` only."""
    h5py = import_extra("h5py", "files")
    with parsing(path, "HDF5"):
        return h5py.File(path, "r", locking=False)


def member(group: Any, name: str) -> Any:
    """The group or dataset directly under `group`, or None. Links and data kept in other files are refused."""
    h5py = import_extra("h5py", "files")
    link = group.get(name, getlink=True)
    if link is None:
        return None
    found = group[name] if isinstance(link, h5py.HardLink) else None
    if found is None or (isinstance(found, h5py.Dataset) and (found.is_virtual or found.external)):
        source = Path(group.file.filename).name
        raise FileError(f"{source}: '{name}' is a link or keeps its data in another file, which is never followed")
    return found


def datasets(file: Any, path: Path) -> Iterator[tuple[str, Any]]:
    """Every dataset near the root, by its path. Soft links only repeat these, and MATLAB keeps cells under `#`."""
    h5py = import_extra("h5py", "files")
    groups, seen = [("", file)], 0
    for prefix, group in groups:
        for name in group:
            seen += 1
            check_size(path, "or more groups and datasets", seen, MAX_VARIABLES)
            if name.startswith("#") or isinstance(group.get(name, getlink=True), h5py.SoftLink):
                continue
            found = member(group, name)
            if isinstance(found, h5py.Dataset):
                yield prefix + name, found
            elif isinstance(found, h5py.Group) and prefix.count("/") < MAX_DEPTH:
                groups.append((f"{prefix}{name}/", found))


def short_text(dataset: Any, path: Path) -> bytes:
    """The one string in a dataset, or nothing if it is stored in an unusual way."""
    if dataset.size != 1 or not (dataset.dtype.kind == "S" or (dataset.dtype.kind == "O" and dataset.id.get_offset())):
        return b""
    with path.open("rb") as file:
        return Heaps(path, file, dataset.file).text(dataset)[:MAX_TEXT_BYTES]
