"""ParaVision's parameter files, and where they put a slice."""

from pathlib import Path
from typing import Any

import numpy as np

from sblmri.data.errors import import_extra
from sblmri.data.file_errors import FileError, parsing
from sblmri.io.recorded import plain_text
from sblmri.raw.readout import Placement

KIND = "ParaVision"


class ParameterFiles:
    """Several files as one, without those that are absent. They name the subject, and are not to be kept."""

    def __init__(self, *paths: Path) -> None:
        reader, self._files = import_extra("brukerapi.jcampdx", "vendors").JCAMPDX, []
        self._folder = paths[0].resolve().parent
        for path in filter(Path.is_file, paths):
            with plain_text(path) as copy, parsing(path, KIND):
                self._files.append(reader(copy))

    def __contains__(self, name: str) -> bool:
        return any(name in file for file in self._files)

    def value(self, name: str, default: Any = None) -> Any:
        for file in self._files:
            if name in file:
                return file.get_value(name)
        if default is None:
            raise FileError(f"{self._folder.name}: truncated or damaged {KIND} parameters (no {name})")
        return default

    def text(self, name: str) -> str:
        return str(self.value(name, "")).strip("<>")

    def numbers(self, name: str, default: Any = None) -> np.ndarray:
        return np.ravel(np.array(self.value(name, default), float))

    def count(self, name: str, default: int | None = None) -> int:
        return int(self.numbers(name, default)[0])


def placements(reconstruction: ParameterFiles, slices: int) -> list[Placement] | None:
    """From the scanner's own reconstruction of 2-D slices, whose images may be transposed. None without one."""
    needed = ("VisuCoreOrientation", "VisuCorePosition", "VisuCoreExtent", "RECO_transposition")
    if not all(name in reconstruction for name in needed):
        return None
    axes, corners, extent, transposed = map(reconstruction.numbers, needed)
    # Anti-aliasing is cut from both sides alike. Any other cut moves the image's middle.
    spare = reconstruction.numbers("RECO_ft_size", 0) - reconstruction.numbers("RECO_size", 0)
    offsets = np.array(reconstruction.value("RECO_offset", 0), float)
    if (
        abs(offsets.T - spare / 2).max() > 0.5
        or len(extent) != 2
        or len(corners) != 3 * slices
        or len(axes) != 9 * slices
    ):
        return None
    # The list has an entry for each echo or frame too, and is not sure to be in the slices' order.
    if len(set(transposed)) > 1:
        return None
    found = []
    for (first, second, normal), corner in zip(axes.reshape(-1, 3, 3), corners.reshape(-1, 3), strict=True):
        middle = corner + (first * extent[0] + second * extent[1]) / 2
        read, phase = (second, first) if transposed[0] else (first, second)
        found.append(Placement(*(tuple(vector.tolist()) for vector in (middle, read, phase, normal))))
    return found
