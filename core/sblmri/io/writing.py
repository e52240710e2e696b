"""Which writer a path goes to. Each takes (path, images, geometry, stack); `stack` is `frame` or `slice`."""

from collections.abc import Callable
from pathlib import Path

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import FileError
from sblmri.data.series import Geometry
from sblmri.io import cfl, nifti
from sblmri.io.dicom import writing as dicom_output
from sblmri.io.matlab import write_matlab
from sblmri.io.numpy_file import write_npy
from sblmri.io.pictures.gif import gif_chunks
from sblmri.io.spool import Spool

Writer = Callable[[Path, Spool, Geometry, str], None]


def writer_for(path: Path) -> Writer:
    """The writer for a path. Whatever would stop it is raised now, before any work is done."""
    suffix = suffix_of(path).lower()
    if suffix not in _WRITERS:
        known = ", ".join(suffix for suffix in _WRITERS if suffix)
        raise FileError(f"{path.name}: expected an output that ends in {known}, or a folder for DICOM")
    writer, needs = _WRITERS[suffix]
    if needs:
        import_extra(*needs)
    check_free(path)
    return writer


def check_free(path: Path) -> None:
    """A file replaces a file. A DICOM series replaces only a folder that holds nothing but an earlier one."""
    if suffix_of(path):
        if path.exists() and not path.is_file():
            raise FileError(f"{path}: exists, and is not a regular file")
    elif path.exists() and not (
        path.is_dir() and all(dicom_output.FILE_NAME.fullmatch(p.name) for p in path.iterdir())
    ):
        raise FileError(f"{path}: a DICOM series needs a new or empty folder")


def suffix_of(path: Path) -> str:
    """The extension that names the format. A folder has none, whatever dots its name has."""
    if path.is_dir() and path.suffix.lower() not in _WRITERS:
        return ""
    return path.name[-7:] if path.name.lower().endswith(".nii.gz") else path.suffix


def numbered(path: Path, index: int) -> Path:
    """Where series `index` of a file goes: the first to `path` itself, and the others beside it."""
    suffix = suffix_of(path)
    return path.with_name(f"{path.name.removesuffix(suffix)}-slice{index}{suffix}") if index else path


def _npy(path: Path, images: Spool, geometry: Geometry, stack: str) -> None:
    with path.open("wb") as file:
        write_npy(file, images)


def _gif(path: Path, images: Spool, geometry: Geometry, stack: str) -> None:
    with path.open("wb") as file:
        file.writelines(gif_chunks(images, images.peak(), geometry.frame_seconds))


def _mrd(path: Path, images: Spool, geometry: Geometry, stack: str) -> None:
    from sblmri.io.mrd.file import write_mrd

    write_mrd(path, images, geometry)


_WRITERS: dict[str, tuple[Writer, tuple[str, str] | None]] = {
    ".npy": (_npy, None),
    **dict.fromkeys(cfl.SUFFIXES, (cfl.write_cfl, None)),
    ".mat": (write_matlab, None),
    **dict.fromkeys(nifti.SUFFIXES, (nifti.write_nifti, ("nibabel", "files"))),
    **dict.fromkeys((".mrd", ".h5"), (_mrd, ("ismrmrd", "mrd"))),
    ".gif": (_gif, None),
    ".dcm": (dicom_output.write_dicom_file, ("pydicom", "files")),
    "": (dicom_output.write_dicom_series, ("pydicom", "files")),
}
