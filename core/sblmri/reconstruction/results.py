"""What `reconstruct` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np

from sblmri.data.geometry import Geometry
from sblmri.data.scan import Scan
from sblmri.io.solved import Solved
from sblmri.io.stacking import as_slices, stacks_of


@dataclass(frozen=True, eq=False)
class ReconstructedSeries:
    """One slice, contrast and set. `images` and `std` are (frame, y, x)."""

    images: np.ndarray = field(repr=False)
    std: np.ndarray = field(repr=False)
    geometry: Geometry
    slice: int
    contrast: int
    set: int


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """`images` and `std` are (frame, y, x), or (frame, z, y, x) for a volume or several slices.

    `estimated_nmse` has a value for each frame. These are of the first contrast and set, and `scan` holds every
    series. `understood` says how the input was read.
    """

    images: np.ndarray = field(repr=False)
    std: np.ndarray = field(repr=False)
    estimated_nmse: np.ndarray = field(repr=False)
    warnings: tuple[str, ...]
    understood: str
    scan: Scan[ReconstructedSeries] = field(repr=False)
    _solved: list[Solved] = field(repr=False)

    def save(self, path: str | PathLike[str]) -> list[Path]:
        """Write the whole scan's images in the format that `path` names, and return the files or folder written."""
        from sblmri.io.writing import save_scan

        return [written.path for written in save_scan(Path(path), self._solved)]


def assembled(
    images: list[Solved], std: list[Solved], estimates: Sequence[Sequence[float]], warnings: list[str], understood: str
) -> Reconstruction:
    """The first three have an entry for each series that was solved."""
    first = stacks_of(images)[0]
    energies = np.array([[np.sum(np.square(abs(image), dtype=float)) for image in one.images] for one in first])
    ratios = [estimates[images.index(one)] for one in first]
    estimated = np.average(ratios, axis=0, weights=np.where(energies.any(axis=0), energies, 1))

    series, solved, arrays = [], [], []
    for slices, deviations in zip(stacks_of(as_slices(images)), stacks_of(as_slices(std)), strict=True):
        pair = [np.stack([one.images for one in stack], axis=1) for stack in (slices, deviations)]
        arrays.append(pair if len(slices) > 1 or slices[0].plane_of else [array[:, 0] for array in pair])
        for z, one in enumerate(slices):
            series.append(
                ReconstructedSeries(pair[0][:, z], pair[1][:, z], one.geometry, one.slice, one.contrast, one.set)
            )
            solved.append(replace(one, images=pair[0][:, z]))
    if len(arrays) > 1:
        warnings = [f"The scan has {len(arrays)} echoes, sets or stacks: `images` is the first, `scan` all.", *warnings]
    return Reconstruction(arrays[0][0], arrays[0][1], estimated, tuple(warnings), understood, Scan(series), solved)
