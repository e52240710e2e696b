"""A scan's results as they come, kept for the writers and for the user."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from sblmri.data.cycle import Cycle
from sblmri.data.errors import InvalidInputError
from sblmri.data.identity import Identity
from sblmri.data.series import MeasuredSeries
from sblmri.data.stamp import Stamp
from sblmri.io.finishing import finished, finished_geometry, finished_std
from sblmri.io.solved import Solved, Stage, Study
from sblmri.reconstruction.figures import Figures
from sblmri.solvers.beat import BeatReport

NO_IDENTITY = "The input names no patient or study, so there is no identity to keep."
NO_STUDY = "The input has no study UID, so DICOM output keeps the patient but starts a new study."

Quantity = Literal["image", "std"] | int
"""A number stands for that draw."""


class SolvedFrame(NamedTuple):
    """An array may be None if nobody wants it, or the frame failed.

    `cycle` and `beat_report` come with one beat that was made from many.
    """

    figures: Figures
    stamp: Stamp
    image: np.ndarray | None = None
    std: np.ndarray | None = None
    draws: np.ndarray | None = None
    cycle: Cycle | None = None
    beat_report: BeatReport | None = None

    def array(self, quantity: Quantity) -> np.ndarray | None:
        if isinstance(quantity, int):
            return None if self.draws is None else self.draws[quantity]
        return self.std if quantity == "std" else self.image


class Collected:
    """The frames of each series. The finished arrays of the wanted `quantities` lie in lists that `new_list` makes."""

    def __init__(
        self, found: Sequence[MeasuredSeries], quantities: Iterable[Quantity], new_list: Callable[[], Any] = list
    ) -> None:
        self.found = found
        self.arrays = {quantity: [new_list() for _ in found] for quantity in quantities}
        self.figures: list[list[Figures]] = [[] for _ in found]
        self.beat_reports: dict[int, BeatReport] = {}
        self._stamps: list[list[Stamp]] = [[] for _ in found]
        self._beats: dict[int, Cycle] = {}

    def add(self, index: int, frame: SolvedFrame) -> None:
        series = self.found[index]
        for quantity, lists in self.arrays.items():
            array = frame.array(quantity)
            if array is not None:
                finish = finished_std if quantity == "std" else finished
                lists[index].append(finish(array, series.interpolated, series.crop))
        self.figures[index].append(frame.figures)
        self._stamps[index].append(frame.stamp)
        if frame.cycle and frame.beat_report:
            self._beats[index], self.beat_reports[index] = frame.cycle, frame.beat_report

    def solved(self, quantity: Quantity) -> list[Solved]:
        return [self._solved(index, images) for index, images in enumerate(self.arrays[quantity])]

    def _solved(self, index: int, images: Sequence[np.ndarray]) -> Solved:
        solved = as_solved(self.found[index], images)
        if (beat := self._beats.get(index)) and beat.rr_seconds:
            geometry = replace(solved.geometry, frame_seconds=beat.rr_seconds / beat.phases)
            solved = replace(solved, cycle=beat, geometry=geometry)
        estimates = [figures.estimated_nmse for figures in self.figures[index]]
        return replace(solved, stamps=self._stamps[index], estimated_nmse=estimates)


def as_solved(series: MeasuredSeries, images: Sequence[np.ndarray] | np.ndarray) -> Solved:
    geometry = finished_geometry(series.geometry, series.shape, series.interpolated)
    counters = series.slice, series.contrast, series.set
    return Solved(images, geometry, *counters, series.plane_of, series.label, cycle=series.cycle)


def study_of(found: Sequence[MeasuredSeries], stage: Stage, keep_identity: bool) -> tuple[Study, list[str]]:
    """How a scan's DICOM output is filed, and a warning if that cannot be as asked."""
    if not keep_identity:
        return Study(stage=stage), []
    identities = {series.identity for series in found}
    if len(identities) > 1:
        # The series of one study may differ in their protocol.
        shared = tuple(
            pair for pair in found[0].identity.attributes if all(pair in one.attributes for one in identities)
        )
        if {name for one in identities for name, _ in set(one.attributes) - set(shared)} - {"ProtocolName"}:
            raise InvalidInputError("--keep-identity", "an input of one patient and one study", "several")
        identities = {Identity(shared)}
    (identity,) = identities
    remarks = [] if "StudyInstanceUID" in dict(identity.attributes) else [NO_STUDY if identity else NO_IDENTITY]
    return Study(stage=stage, identity=identity), remarks
