"""A whole scan as a download, through the writers that the command line uses."""

import math
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from sblmri.io.solved import Solved
from sblmri.io.writing import write_scan
from sblmri_service.errors import StorageFullError
from sblmri_service.http.viewer.shown import ShownImages, shown_geometry
from sblmri_service.http.viewer.uploads import SPARE_BYTES
from sblmri_service.store.database import refusing_when_full

FORMATS = {
    "": "DICOM series",
    ".dcm": "DICOM, one file",
    ".nii.gz": "NIfTI",
    ".h5": "MRD",
    ".npy": "NumPy",
    ".mat": "MATLAB",
    ".cfl": "BART",
    ".gif": "GIF",
    ".png": "PNG",
}
"""A suffix for each writer."""

CHUNK_BYTES = 2**20
BYTES_PER_PIXEL = 24
"""The most that a pixel takes on the disk meanwhile: restacked, written, and archived."""


def write_files(scan: Sequence[ShownImages], stem: str, suffix: str, scratch: Path) -> tuple[str, IO[bytes]]:
    """The download's name, and its content in a file that goes when it is closed. Several files become a zip."""
    needed = BYTES_PER_PIXEL * sum(len(images) * math.prod(images.shape) for images in scan)
    scratch.mkdir(exist_ok=True)
    if needed > (room := max(0, shutil.disk_usage(scratch).free - SPARE_BYTES)):
        raise StorageFullError(f"The server needs {needed:,} bytes of disk to write this scan, and has {room:,} spare.")
    with refusing_when_full(), tempfile.TemporaryDirectory(dir=scratch) as name:
        folder = Path(name)
        write_scan(folder / f"{stem}{suffix}", _solved(scan), stack=len(scan) > 1)
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        content = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115
        if len(files) == 1 and suffix:
            with files[0].open("rb") as file:
                shutil.copyfileobj(file, content)
            return files[0].name, content
        with zipfile.ZipFile(content, "w") as archive:
            for path in files:
                archive.write(path, path.relative_to(folder))
        return f"{stem}-{suffix.split('.')[1] if suffix else 'dicom'}.zip", content


def file_chunks(content: IO[bytes]) -> Iterator[bytes]:
    with content:
        content.seek(0)
        while chunk := content.read(CHUNK_BYTES):
            yield chunk


def _solved(scan: Sequence[ShownImages]) -> list[Solved]:
    """Planes are put together as a volume only if none is missing between them. Otherwise they are saved as slices."""
    places = Counter((images.session.contrast, images.session.set) for images in scan)
    is_whole = all(images.session.slice < places[images.session.contrast, images.session.set] for images in scan)
    fields = ("slice", "contrast", "set", *["plane_of"] * is_whole)
    return [
        Solved(images, shown_geometry(images.session), **{name: getattr(images.session, name) for name in fields})
        for images in scan
    ]
