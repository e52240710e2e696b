"""Files in and out."""

from pathlib import Path

from sblmri.data.series import ReadOptions, Series

__all__ = ["read"]


def read(path: Path | str, options: ReadOptions | None = None) -> list[Series]:
    """The sequences in a file or folder: one for each slice, contrast or set. Frames are read only when asked for."""
    from sblmri.io.reading import read_path  # The server needs only this package's types.

    return read_path(Path(path), options or ReadOptions())
