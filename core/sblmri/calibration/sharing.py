"""One calibration for the sets and echoes of a slice, so that differences of phase between them mean something.

Estimated maps have an arbitrary smooth phase, which the first complete centre of k-space fixes. The first series of a
slice leads. Each other one gets that centre as its `calibration`, once, and so arrives at the same maps and phase. As
this rides on a frame, every series can still be solved, stored and replayed on its own. Where the slice moves to
another plane, this begins again.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import Field, replace
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from sblmri.calibration.acs import Pool, calibration_block, gather_acs, is_usable
from sblmri.calibration.coils import cleaned
from sblmri.calibration.parameters import DEFAULTS, CalibrationParameters
from sblmri.calibration.state import Setup
from sblmri.data.measurements import KspaceMeasurements, Measurements
from sblmri.data.stamp import MoveKind, Stamp, move_between
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.nufft import Shape

MAX_LEADING_FRAMES = 64
"""A centre that these frames do not complete is not waited for."""


class Carrier(Protocol):
    """All that calibration may see of a frame. Its reference image stays out of reach."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    @property
    def measurements(self) -> Measurements: ...


AnyFrame = TypeVar("AnyFrame", bound=Carrier)


class SharedCalibration:
    """For the frames of one slice, in their order of arrival."""

    def __init__(self, shape: Shape, parameters: CalibrationParameters = DEFAULTS) -> None:
        self._setup = Setup(shape, parameters)
        self._led = 0
        self._counts: dict[Hashable, int] = {}
        self._place = Stamp()
        self._begin()

    def _begin(self) -> None:
        self.found: tuple[int, np.ndarray] | None = None
        """The number of the leader's frame that completed the centre, and that centre."""
        self._deadline = self._led + MAX_LEADING_FRAMES
        self.is_waiting = True
        self._pool = Pool()
        self._served: set[Hashable] = set()

    @property
    def needs_leader(self) -> bool:
        """Whether the leader's further frames can matter: while the centre is not complete, or the slice may move."""
        return self.is_waiting or self._place.position_mm is not None or self._place.orientation is not None

    def follow(self, series: Hashable, frame: AnyFrame) -> AnyFrame:
        """A series that brings maps or a calibration of its own is left alone."""
        number = self._counts[series] = self._counts.get(series, -1) + 1
        measurements = frame.measurements
        if isinstance(measurements, KspaceMeasurements) and series not in self._served:
            if measurements.maps is not None or measurements.calibration is not None:
                self._served.add(series)
            elif self.found and number >= self.found[0] and len(self.found[1]) == len(measurements.kspace):
                self._served.add(series)
                return replace(frame, measurements=replace(measurements, calibration=self.found[1]))
        return frame

    def lead(self, frame: Measurements) -> None:
        """Take in the leading series' next frame."""
        place = Stamp.of(frame).following(self._place) if isinstance(frame, KspaceMeasurements) else self._place
        if has_moved := move_between(self._place, place).kind == MoveKind.PLANE:
            self._begin()
        # Moves are measured from where the centre was begun, so that a creep adds up.
        self._place = place if has_moved else self._place.following(place)
        number, self._led = self._led, self._led + 1
        if not self.is_waiting:
            return
        if not isinstance(frame, KspaceMeasurements) or len(frame.kspace) == 1 or frame.maps is not None:
            self.is_waiting = False
            return
        shape, parameters, _ = setup = self._setup
        block = None if frame.calibration is None else calibration_block(shape, frame.calibration, parameters)
        if block is not None and is_usable(block, parameters):
            self.found = number, block
        else:
            with single_threaded_blas():
                centre = gather_acs(self._pool, setup.encoding(cleaned(setup, frame)[0]), parameters)
            if centre:
                self._pool, self.found = centre.pool, (number, centre.block) if centre.complete else None
        self.is_waiting = not self.found and self._led < self._deadline


def following(shape: Shape, leader: Iterable[Carrier], frames: Iterable[AnyFrame]) -> Iterator[AnyFrame]:
    """A series' frames, with the calibration of its slice's leading series."""
    shared, leading = SharedCalibration(shape), iter(leader)
    for frame in frames:
        if shared.needs_leader and (ahead := next(leading, None)):
            shared.lead(ahead.measurements)
        yield shared.follow("follower", frame)
