"""A scan's errors and warnings: for each frame, and for the planes of a volume taken together."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sblmri.data.series import MeasuredSeries

MOSTLY_SIGNAL_NMSE = 0.1
"""Above this the solver warns of a frame's error."""


class Figures(NamedTuple):
    """Of one frame, each None where it is unknown. `energy` is ‖image‖², and `reference_energy` ‖reference‖².

    `seconds` is the time since the frame before, less reading and compiling.
    """

    nmse: float | None = None
    estimated_nmse: float | None = None
    seconds: float | None = None
    warnings: tuple[str, ...] = ()
    energy: float | None = None
    reference_energy: float | None = None


def energy(image: np.ndarray) -> float:
    return float(np.sum(np.square(abs(image), dtype=float)))


def pooled(planes: Sequence[Figures]) -> Figures:
    """One frame of several planes as one image. Each plane's error counts by its energy, so air counts for little.

    The time is the mean of the planes'.
    """
    estimated = _weighted((plane.estimated_nmse, plane.energy) for plane in planes)
    nmse = _weighted((plane.nmse, plane.reference_energy) for plane in planes)
    if nmse is not None and (total := sum(plane.reference_energy or 0 for plane in planes)):
        # Where the reference is zero, the whole image is error.
        nmse += sum(plane.energy or 0 for plane in planes if plane.reference_energy == 0) / total
    return Figures(nmse, estimated, mean(plane.seconds for plane in planes))


def mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def volumes(found: Sequence[MeasuredSeries]) -> list[list[int]]:
    """The indices of the series that make each volume. A slice stands alone."""
    groups = defaultdict[object, list[int]](list)
    for index, series in enumerate(found):
        groups[(series.contrast, series.set) if series.plane_of else index].append(index)
    return list(groups.values())


def warning_lines(found: Sequence[MeasuredSeries], figures: Sequence[Sequence[Figures]]) -> list[str]:
    """Each different warning once, with where it arose. `figures` has those of each frame of each series."""
    places = defaultdict[str, list[tuple[int, int]]](list)
    for volume in volumes(found):
        for frame, planes in enumerate(zip(*(figures[index] for index in volume), strict=False)):
            usual = mean(plane.energy for plane in planes)
            for index, plane in zip(volume, planes, strict=True):
                for warning in () if _is_empty(plane, usual) else plane.warnings:
                    places[warning].append((index, frame))
    lines = []
    for warning, where in sorted(places.items(), key=lambda item: min(item[1])):
        index, frame = min(where)
        others = f" and {len(where) - 1} more" * (len(where) > 1)
        lines.append(f"{found[index].label}: frame {frame}{others}: {warning}".removeprefix(": "))
    return lines


def _is_empty(plane: Figures, usual_energy: float | None) -> bool:
    """Whether a plane's error is large only beside its own faint signal, and small beside the volume's.

    The solver sees one plane, and warns of air as it would of a failed image. The brightest plane is never empty, so
    what is wrong with the whole volume is still said.
    """
    if plane.estimated_nmse is None or plane.energy is None or not usual_energy:
        return False
    return plane.estimated_nmse * plane.energy / usual_energy <= MOSTLY_SIGNAL_NMSE < plane.estimated_nmse


def _weighted(pairs: Iterable[tuple[float | None, float | None]]) -> float | None:
    known = [(value, weight or 0) for value, weight in pairs if value is not None]
    if not any(weight for _, weight in known):
        return mean(value for value, _ in known)
    return statistics.fmean(*zip(*known, strict=True))
