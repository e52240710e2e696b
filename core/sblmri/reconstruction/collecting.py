"""A scan's results as they come: its images for the writers, and its warnings for the user."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from sblmri.data.series import MeasuredSeries
from sblmri.io.finishing import finished, finished_geometry, finished_std
from sblmri.io.solved import Solved


class Collected:
    """The finished `image` or `std` of each frame of each series, in lists that `new_list` makes."""

    def __init__(self, found: Sequence[MeasuredSeries], quantity: str, new_list: Callable[[], Any] = list) -> None:
        self._found, self._finish = found, finished_std if quantity == "std" else finished
        self._lists = [new_list() for _ in found]

    def add(self, index: int, array: np.ndarray) -> None:
        series = self._found[index]
        self._lists[index].append(self._finish(array, series.interpolated, series.crop))

    def solved(self) -> list[Solved]:
        return list(map(as_solved, self._found, self._lists))


def as_solved(series: MeasuredSeries, images: Sequence[np.ndarray] | np.ndarray) -> Solved:
    geometry = finished_geometry(series.geometry, series.shape, series.interpolated)
    return Solved(images, geometry, series.slice, series.contrast, series.set, series.plane_of, series.label)


class WarningList:
    """Each different warning once, with where it arose."""

    def __init__(self, found: Sequence[MeasuredSeries]) -> None:
        self._labels = [series.label for series in found]
        self._places = defaultdict[str, list[tuple[int, int]]](list)

    def add(self, index: int, frame: int, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self._places[warning].append((index, frame))

    def lines(self) -> list[str]:
        lines = []
        for warning, places in sorted(self._places.items(), key=lambda item: min(item[1])):
            index, frame = min(places)
            others = f" and {len(places) - 1} more" * (len(places) > 1)
            lines.append(f"{self._labels[index]}: frame {frame}{others}: {warning}".removeprefix(": "))
        return lines
