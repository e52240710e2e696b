"""The echoes and sets of a slice under one calibration, so that their phases can be compared."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries, Series


def with_shared_phase(found: list[Series]) -> list[Series]:
    """The first series of each slice leads the others of its size."""
    leaders: dict[object, MeasuredSeries] = {}

    def shared(series: Series) -> Series:
        if not isinstance(series, MeasuredSeries):
            return series
        leader = leaders.setdefault((series.slice, series.shape), series)
        return series if leader is series else replace(series, frames=partial(_following, leader, series))

    return list(map(shared, found))


def _following(leader: MeasuredSeries, series: MeasuredSeries) -> Iterator[Frame]:
    from sblmri.calibration.sharing import following

    return following(series.shape, leader.frames(), series.frames())
