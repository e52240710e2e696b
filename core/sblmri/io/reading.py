"""Which reader a path goes to."""

import errno
import os
from dataclasses import fields
from pathlib import Path

from sblmri.data.errors import InvalidInputError, MissingExtraError
from sblmri.data.file_errors import FileError, check_size, parsing
from sblmri.data.series import ReadOptions, Series
from sblmri.io import cfl, nifti
from sblmri.io.arrays import variables
from sblmri.io.arrays.companions import with_maps
from sblmri.io.arrays.series import read_arrays
from sblmri.io.dicom import reading as dicom
from sblmri.io.hdf5 import files as hdf5
from sblmri.io.pictures import reading as pictures
from sblmri.io.pictures import video

MRD_SUFFIXES = (".mrd", ".ismrmrd")
MAX_FILES = 200_000
KNOWN = "MRD, BART, MATLAB, HDF5, NumPy, DICOM, NIfTI, GIF, TIFF, PNG or MP4"


def read_path(path: Path, options: ReadOptions) -> list[Series]:
    suffix = path.suffix.lower()
    if suffix in cfl.SUFFIXES or (not path.is_file() and cfl.find_pair(path)):
        if not cfl.find_pair(path):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        return read_arrays(path, options)
    if path.is_dir():
        _allow_only(options, "a folder of images")
        return _read_folder(path)
    if not path.stat().st_size or not path.is_file():
        raise FileError(f"{path.name}: the file is empty, or is not a regular file")
    if suffix in MRD_SUFFIXES or (suffix in variables.HDF5_SUFFIXES and _holds_mrd(path)):
        return _read_mrd(path, options)
    if suffix in variables.SUFFIXES:
        return read_arrays(path, options)
    if path.name.lower().endswith(nifti.SUFFIXES):
        _allow_only(options, "NIfTI", "axes")
        return nifti.read_nifti(path, options)
    if suffix in (*pictures.SUFFIXES, *video.CONTAINERS):
        _allow_only(options, "pictures and video")
        return [video.read_video(path)] if suffix in video.CONTAINERS else pictures.read_picture(path)
    if suffix in dicom.SUFFIXES or dicom.is_dicom(path):
        _allow_only(options, "DICOM")
        return dicom.read_dicom(path, [path], 0)
    if _is_mrd_by_content(path):
        return _read_mrd(path, options)
    raise FileError(f"{path.name}: expected a file of {KNOWN}, with that format's usual extension")


def _allow_only(options: ReadOptions, kind: str, *names: str) -> None:
    """An option that would do nothing is a misunderstanding, which is better said."""
    for option in fields(options):
        if option.name not in (*names, "max_unpacked_bytes") and getattr(options, option.name) != option.default:
            flag = "--" + option.name.replace("_", "-")
            raise InvalidInputError(flag, "a file that leaves this open", kind)


def _holds_mrd(path: Path) -> bool:
    """Whether a `.h5` file is MRD. Plain arrays must open without the `mrd` extra, so this does not use it."""
    if not hdf5.is_hdf5(path):
        return _is_mrd_by_content(path)
    with hdf5.open_hdf5(path) as file, parsing(path, "HDF5"):
        return any({"head", "matrix_size"} & set(found.dtype.names or ()) for _, found in hdf5.datasets(file, path))


def _is_mrd_by_content(path: Path) -> bool:
    try:
        from sblmri.io.mrd.file import is_mrd
    except MissingExtraError:
        return False
    return is_mrd(path)


def _read_mrd(path: Path, options: ReadOptions) -> list[Series]:
    from sblmri.io.mrd.file import read_mrd

    _allow_only(options, "MRD", "variable", "trajectory_units", "maps", "estimate_maps")
    return [with_maps(series, options) for series in read_mrd(path, options)]


def _read_folder(folder: Path) -> list[Series]:
    """DICOM at any depth, or else pictures. Hidden files are passed over."""
    files: list[Path] = []
    for parent, children, names in os.walk(folder):
        children[:] = sorted(name for name in children if not name.startswith((".", "__MACOSX")))
        files += [path for name in sorted(names) if not name.startswith(".") and (path := Path(parent, name)).is_file()]
        check_size(folder, "or more files", len(files), MAX_FILES)
    dicoms = [path for path in files if dicom.is_dicom(path)]
    if dicoms:
        return dicom.read_dicom(folder, dicoms, len(files) - len(dicoms))
    if found := pictures.read_pictures(folder, files):
        return [found]
    raise FileError(
        f"{folder.name}: expected a folder of DICOM files or of pictures, got neither in {len(files)} files"
    )
