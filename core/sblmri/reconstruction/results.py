"""What `reconstruct` returns."""

import math
import tempfile
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sblmri.data.cycle import Cycle
from sblmri.data.geometry import Geometry
from sblmri.data.scan import Scan
from sblmri.io.solved import Solved, Study
from sblmri.io.stacking import as_slices, stacks_of

if TYPE_CHECKING:
    from sblmri.reconstruction.collecting import Collected, Quantity

MAX_DRAWS_BYTES_IN_MEMORY = 2**28


@dataclass(frozen=True, eq=False)
class ReconstructedSeries:
    """One slice, contrast and set. Its fields are those of a `Reconstruction` of one slice.

    `geometry` is that of the first frame.
    """

    images: np.ndarray = field(repr=False)
    std: np.ndarray = field(repr=False)
    geometry: Geometry
    slice: int
    contrast: int
    set: int
    draws: np.ndarray | None = field(default=None, repr=False)
    time_seconds: np.ndarray | None = field(default=None, repr=False)
    trigger_seconds: np.ndarray | None = field(default=None, repr=False)
    geometries: tuple[Geometry, ...] = field(default=(), repr=False)
    cycle: Cycle | None = field(default=None, repr=False)
    beat_report: Mapping[str, Any] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A reconstructed scan. In a notebook it shows itself as a playing cine.

    The arrays are those of the first contrast and set, and `scan` holds every series. For a volume or several slices,
    they have an axis z after the frame.

    images           (frame, y, x)
    std              (frame, y, x): each pixel's estimated error
    draws            (draw, frame, y, x): plausible series, if they were asked for
    estimated_nmse   (frame,), over all slices
    time_seconds     (frame,): the middle of each acquisition. None if the input has none, NaN where one is missing
    trigger_seconds  (frame,): the time since the R wave, likewise
    geometries       each frame's own `Geometry`, for the first slice
    cycle            if the frames are the phases of a heartbeat: their count, the mean R-R interval and the beats
    beat_report      with `phases`: the beats that were found, and the breathing curve, for the first slice
    understood       how the input was read
    warnings         what may be wrong
    """

    images: np.ndarray = field(repr=False)
    std: np.ndarray = field(repr=False)
    estimated_nmse: np.ndarray = field(repr=False)
    warnings: tuple[str, ...]
    understood: str
    scan: Scan[ReconstructedSeries] = field(repr=False)
    _solved: list[Solved] = field(repr=False)
    draws: np.ndarray | None = field(default=None, repr=False)
    time_seconds: np.ndarray | None = field(default=None, repr=False)
    trigger_seconds: np.ndarray | None = field(default=None, repr=False)
    geometries: tuple[Geometry, ...] = field(default=(), repr=False)
    cycle: Cycle | None = field(default=None, repr=False)
    beat_report: Mapping[str, Any] | None = field(default=None, repr=False)
    _study: Study = field(default_factory=Study, repr=False)

    def save(self, path: str | PathLike[str]) -> list[Path]:
        """Write the whole scan's images in the format that `path` names, and return the files or folder written."""
        from sblmri.io.writing import save_scan

        study = replace(self._study, key=uuid.uuid4().hex)
        return [written.path for written in save_scan(Path(path), self._solved, study)]

    def _repr_html_(self) -> str:
        from sblmri.reconstruction.notebook import cine_html

        return cine_html(self.images, self._solved[0].geometry, self.estimated_nmse, self.warnings)


def assembled(collected: "Collected", new_list: Callable[[], Any], warnings: list[str], study: Study) -> Reconstruction:
    """`new_list` makes the lists in which a volume's draws wait while its planes become slices."""
    from sblmri.reconstruction.figures import pooled

    def stacks(quantity: "Quantity") -> list[list[Solved]]:
        return stacks_of(as_slices(collected.solved(quantity), new_list))

    planes = collected.solved("image")
    frames = zip(*(collected.figures[planes.index(one)] for one in stacks_of(planes)[0]), strict=True)
    estimated = np.array([pooled(frame).estimated_nmse for frame in frames])
    reports = {_counters(planes[index]): report for index, report in collected.beat_reports.items()}
    drawn = [stacks(quantity) for quantity in collected.arrays if isinstance(quantity, int)]

    series, solved, wholes = [], [], []
    for number, (slices, deviations) in enumerate(zip(stacks("image"), stacks("std"), strict=True)):
        arrays = {
            "images": np.stack([one.images for one in slices], axis=1),
            "std": np.stack([one.images for one in deviations], axis=1),
            "draws": _draws([draw[number] for draw in drawn]) if drawn else None,
            "time_seconds": _times(slices, "time_seconds"),
            "trigger_seconds": _times(slices, "trigger_seconds"),
        }
        for z, one in enumerate(slices):
            own = {name: _slice_of(array, z, name == "draws") for name, array in arrays.items()}
            geometries = tuple(map(one.geometry_at, range(len(one.images))))
            facts: dict[str, Any] = {
                "geometries": geometries,
                "cycle": one.cycle,
                "beat_report": reports.get(_counters(one)),
            }
            place: dict[str, Any] = {name: getattr(one, name) for name in ("geometry", "slice", "contrast", "set")}
            series.append(ReconstructedSeries(**place, **own, **facts))
            solved.append(replace(one, images=own["images"]))
            if z == 0:
                wholes.append((arrays if len(slices) > 1 or one.plane_of else own) | facts)
    if len(wholes) > 1:
        warnings = [f"The scan has {len(wholes)} echoes, sets or stacks: `images` is the first, `scan` all.", *warnings]
    return Reconstruction(
        **wholes[0],
        estimated_nmse=estimated,
        warnings=tuple(warnings),
        understood=collected.found[0].understood,
        scan=Scan(series),
        _solved=solved,
        _study=study,
    )


def _counters(series: Solved) -> tuple[int, int, int]:
    return series.slice, series.contrast, series.set


def _slice_of(array: np.ndarray | None, z: int, is_drawn: bool) -> Any:
    return None if array is None else array[:, :, z] if is_drawn else array[:, z]


def _times(slices: list[Solved], name: str) -> np.ndarray | None:
    seconds = np.array([[getattr(stamp, name) for stamp in one.timeline] for one in slices], float).T
    return None if np.isnan(seconds).all() else seconds


def _draws(draws: Sequence[list[Solved]]) -> np.ndarray:
    """(draw, frame, z, y, x). A large array lies in a nameless file, so that the system can take its memory back."""
    first = draws[0][0]
    shape, dtype = (len(draws), len(first.images), len(draws[0]), *first.shape), first.images[0].dtype
    if math.prod(shape) * dtype.itemsize <= MAX_DRAWS_BYTES_IN_MEMORY:
        array = np.empty(shape, dtype)
        for draw, frame, z in np.ndindex(shape[:3]):
            array[draw, frame, z] = draws[draw][z].images[frame]
        return array
    with tempfile.TemporaryFile() as file:
        # Written, not assigned: a full disk then raises, where a mapping would end the process.
        file.writelines(
            draws[draw][z].images[frame].astype(dtype).tobytes() for draw, frame, z in np.ndindex(shape[:3])
        )
        file.flush()
        return np.memmap(file, dtype, "r+", shape=shape)
