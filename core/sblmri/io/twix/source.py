"""One measurement's readouts, found again by their row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import BinaryIO, Self

import numpy as np

from sblmri.io.recorded import HeadTable
from sblmri.io.twix.heads import head_table, needs_gain, placement
from sblmri.io.twix.measurements import Measurement
from sblmri.raw.readout import Head, Readout, Role


@dataclass
class TwixIndex:
    """`paths` has each row's (sample, 2) trajectory, if there are any. Rows from `len(mdh)` on are those of `noise`."""

    measurement: Measurement
    mdh: np.ndarray
    offsets: np.ndarray
    ended: bool
    table: HeadTable
    placed: bool = True
    paths: Sequence[np.ndarray] = field(default_factory=list)
    noise: "TwixIndex | None" = None
    gains: np.ndarray | None = None

    @classmethod
    def of(cls, measurement: Measurement, file: BinaryIO) -> Self:
        mdh, offsets, ended = measurement.index(file)
        return cls(measurement, mdh, offsets, ended, head_table(mdh))

    def rows(self, role: Role) -> np.ndarray:
        return np.flatnonzero(self.table["role"] == role)

    def heads(self) -> Iterator[tuple[int, Head]]:
        if self.noise:
            yield from (
                (len(self.mdh) + row, self.noise.table.head(row)) for row in self.noise.rows(Role.NOISE).tolist()
            )
        yield from ((row, self.table.head(row)) for row in range(len(self.mdh)))

    def readout(self, file: BinaryIO, row: int) -> Readout:
        if self.noise and row >= len(self.mdh):
            return self.noise.readout(file, row - len(self.mdh))
        where = placement(self.mdh[row]) if self.placed else None
        head = self.table.head(row, placement=where, has_trajectory=bool(self.paths))
        if self.placed and head.role is Role.CALIBRATION:
            head.centres = self.mdh["CenterLin"].item(row), self.mdh["CenterPar"].item(row)
        head.coil_mask, data = self.measurement.channels(file, self.offsets.item(row), head.samples, head.coils)
        if self.gains is not None and self.gains.shape == (head.coils,) and needs_gain(self.mdh[row]):
            data *= self.gains[:, None]
        return Readout(head, data, self.paths[row] if self.paths else np.empty((head.samples, 0)))

    @contextmanager
    def opened(self) -> Iterator["_TwixSource"]:
        with self.measurement.path.open("rb") as file:
            yield _TwixSource(self, file)


@dataclass(frozen=True)
class _TwixSource:
    index: TwixIndex
    file: BinaryIO

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]:
        return (self.index.readout(self.file, row) for row in places)
