"""Which reader a path goes to."""

import errno
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from sblmri.data.errors import MissingExtraError, import_extra
from sblmri.data.file_errors import FileError, check_size, parsing
from sblmri.data.series import ReadOptions, Series
from sblmri.io import cfl
from sblmri.io.arrays import variables
from sblmri.io.arrays.series import read_arrays
from sblmri.io.bruker import folder as bruker
from sblmri.io.dicom.reading import DICOM_SUFFIXES, is_dicom, read_dicom
from sblmri.io.hdf5.files import datasets, is_hdf5, open_hdf5
from sblmri.io.nifti.reading import NIFTI_SUFFIXES, read_nifti
from sblmri.io.other_vendors import refuse_other_vendor
from sblmri.io.pictures import video
from sblmri.io.pictures.reading import PICTURE_SUFFIXES, read_picture, read_pictures
from sblmri.io.questions import read_or_ask
from sblmri.io.stated import with_stated_geometry
from sblmri.io.twix import file as twix
from sblmri.io.zipped import read_zip

MRD_SUFFIXES = (".mrd", ".ismrmrd")
MAX_FILES = 200_000
KNOWN = "MRD, Siemens twix, BART, MATLAB, HDF5, NumPy, DICOM, zip, NIfTI, GIF, TIFF, PNG or MP4"


def read_path(path: Path, options: ReadOptions) -> list[Series]:
    found = read_or_ask(partial(_read, path), options, _size(path))
    if len({(series.slice, series.contrast, series.set) for series in found}) < len(found):
        found = [replace(series, slice=index) for index, series in enumerate(found)]
    return with_stated_geometry(found, options)


def _size(path: Path) -> int:
    """That of the file that holds the samples, or 0 if there is none."""
    files = [path, path.parent / f"{path.stem}.cfl", *(path / name for name in bruker.DATA_FILES)]
    return max((file.stat().st_size for file in files if file.is_file()), default=0)


def _read(path: Path, options: ReadOptions) -> list[Series]:
    suffix = path.suffix.lower()
    if suffix in cfl.SUFFIXES or (not path.is_file() and cfl.find_pair(path)):
        if not cfl.find_pair(path):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
        return read_arrays(path, options)
    if bruker.is_bruker(path):
        options.allow_only("Bruker raw data", *bruker.OPTIONS)
        return bruker.read_bruker(path, options)
    if path.is_dir():
        return _read_folder(path, options)
    if not path.stat().st_size or not path.is_file():
        raise FileError(f"{path.name}: the file is empty, or is not a regular file")
    if suffix == ".zip":
        return read_zip(path, MAX_FILES, options.max_unpacked_bytes, partial(_read, options=options))
    if twix.is_twix(path):
        options.allow_only("Siemens raw data", *twix.OPTIONS)
        return twix.read_twix(path, options)
    if suffix in MRD_SUFFIXES or (suffix in variables.HDF5_SUFFIXES and _holds_mrd(path)):
        return _read_mrd(path, options)
    if suffix in variables.HDF5_SUFFIXES:
        refuse_other_vendor(path)
    if suffix in variables.SUFFIXES:
        return read_arrays(path, options)
    if path.name.lower().endswith(NIFTI_SUFFIXES):
        options.allow_only("NIfTI", "axes")
        return read_nifti(path, options)
    if suffix in (*PICTURE_SUFFIXES, *video.CONTAINERS):
        options.allow_only("pictures and video")
        return [video.read_video(path)] if suffix in video.CONTAINERS else read_picture(path)
    if suffix in DICOM_SUFFIXES or is_dicom(path):
        options.allow_only("DICOM")
        return read_dicom(path, [path], [])
    if _is_mrd_by_content(path):
        return _read_mrd(path, options)
    if suffix == ".seq":
        raise FileError(f"{path.name}: a Pulseq sequence holds no measurements; give the scan's .dat file instead")
    bruker.refuse_images(path)
    refuse_other_vendor(path)
    bruker.refuse_lone_fid(path)
    raise FileError(f"{path.name}: expected a file of {KNOWN}, with that format's usual extension")


def _holds_mrd(path: Path) -> bool:
    """Whether a `.h5` file is MRD. Plain arrays must open with h5py alone."""
    if not is_hdf5(path):
        return _is_mrd_by_content(path)
    import_extra("h5py", "mrd")  # Which serves either kind, so that the user is not sent to install twice.
    with open_hdf5(path) as file, parsing(path, "HDF5"):
        return any({"head", "matrix_size"} & set(found.dtype.names or ()) for _, found in datasets(file, path))


def _is_mrd_by_content(path: Path) -> bool:
    try:
        from sblmri.io.mrd.file import is_mrd
    except MissingExtraError:
        return False
    return is_mrd(path)


def _read_mrd(path: Path, options: ReadOptions) -> list[Series]:
    from sblmri.io.mrd.file import OPTIONS, read_mrd

    options.allow_only("MRD", *OPTIONS)
    return read_mrd(path, options)


def _read_folder(folder: Path, options: ReadOptions) -> list[Series]:
    """DICOM at any depth, or else pictures. Hidden files are passed over."""
    files: list[Path] = []
    for parent, children, names in os.walk(folder):
        children[:] = sorted(name for name in children if not name.startswith((".", "__MACOSX")))
        files += [path for name in sorted(names) if not name.startswith(".") and (path := Path(parent, name)).is_file()]
        check_size(folder, "or more files", len(files), MAX_FILES)
    dicoms = [path for path in files if is_dicom(path)]
    if not dicoms:
        bruker.refuse_images(folder)
        refuse_other_vendor(folder)
    options.allow_only("a folder of images")
    if dicoms:
        return read_dicom(folder, dicoms, sorted(set(files) - set(dicoms)))
    if found := read_pictures(folder, files):
        return [found]
    suffixes = (*variables.SUFFIXES, *MRD_SUFFIXES, *NIFTI_SUFFIXES, *video.CONTAINERS, ".dat")
    single = [path for path in files if path.name.lower().endswith(suffixes) and path.suffix.lower() != ".hdr"]
    how = "unpack it, and give one" if folder.suffix.lower() == ".zip" else "give one"
    advice = f". Other formats are read a file at a time: {how}, such as {single[0].name}" if single else ""
    raise FileError(
        f"{folder.name}: expected DICOM files, pictures or a Bruker experiment, got none in {len(files)} files{advice}"
    )
