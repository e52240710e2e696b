"""Which reader a path goes to."""

from pathlib import Path

from sblmri_service.formats.errors import FileError
from sblmri_service.formats.series import ReadOptions, Series


def read(path: Path | str, options: ReadOptions | None = None) -> list[Series]:
    """The sequences in a file or folder: one for each slice, contrast or set. Frames are read only when asked for."""
    raise FileError(f"{Path(path).name}: not a kind of file that can be read")
