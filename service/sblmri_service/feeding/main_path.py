"""Which of the files that were sent together is the one to read."""

import itertools
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from sblmri.data.file_errors import AmbiguousFileError
from sblmri.io.dicom.reading import is_dicom
from sblmri.io.pictures.reading import PICTURE_SUFFIXES
from sblmri_service.feeding.uploads import Upload

WHOLE_SERIES_SUFFIXES = {
    *(".cfl", ".dat", ".h5", ".hdf5", ".ismrmrd", ".mat", ".mrd", ".npy", ".npz"),
    *(".gif", ".gz", ".mp4", ".nii", ".zip"),
}
COMPANION_SUFFIXES = (".hdr", ".seq", ".json")
"""Files that a reader finds by itself, beside the data."""

MOST_CHOICES = 200


def data_files(upload: Upload) -> list[str]:
    names = [file.name for file in upload.files]
    return [name for name in names if not name.lower().endswith(COMPANION_SUFFIXES)] or names


def bruker_experiments(upload: Upload) -> list[str]:
    """The `acqp` of each, in the order of their numbers."""
    found = (file.name for file in upload.files if PurePosixPath(file.name).name == "acqp")
    return sorted(found, key=lambda name: (len(name), name))


def main_path(upload: Upload, taken: Collection[str | None]) -> Path:
    """The one file that holds a series, or else the folder of single images that make one.

    Stray files do not count, nor do those `taken` for a trajectory or coil maps.
    """
    data = [name for name in data_files(upload) if name not in taken] or data_files(upload)
    if len(data) == 1:
        return upload.folder / data[0]
    whole = sorted(name for name in data if PurePosixPath(name).suffix.lower() in WHOLE_SERIES_SUFFIXES)
    if experiments := bruker_experiments(upload):
        return _only(upload, experiments, "ParaVision experiments")
    single_images = (name for name in set(data) - set(whole) if _is_single_image(upload.folder / name))
    if whole and len(list(itertools.islice(single_images, 2))) < 2:
        return _only(upload, whole, "files")
    top = {file.name.partition("/")[0] for file in upload.files}
    return upload.folder / top.pop() if len(top) == 1 else upload.folder


def _only(upload: Upload, names: list[str], what: str) -> Path:
    if len(names) > 1:
        found = f"{len(names)} {what} came, and one is reconstructed at a time"
        raise AmbiguousFileError(found, "file", [(name, "") for name in names[:MOST_CHOICES]])
    return upload.folder / names[0]


def _is_single_image(path: Path) -> bool:
    return path.suffix.lower() in PICTURE_SUFFIXES or is_dicom(path)
