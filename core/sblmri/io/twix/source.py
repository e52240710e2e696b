"""One measurement's readouts, found again by their row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import BinaryIO, Self

import numpy as np

from sblmri.io.twix.header import TwixParameters
from sblmri.io.twix.heads import head_table, needs_gain
from sblmri.io.twix.measurements import KIND, Measurement
from sblmri.raw.index import HeadTable, ReadoutIndex
from sblmri.raw.readout import Readout, Role

STOPPED = "The measurement has no end mark, so it was stopped or cut short. Its last frame may lack lines."
NO_GAINS = "Some lines were received at another gain, and the header lacks its factors. The contrast may be wrong."


@dataclass(frozen=True)
class _Readouts:
    measurement: Measurement
    table: HeadTable
    offsets: np.ndarray
    at_other_gain: np.ndarray
    gains: np.ndarray | None
    file: BinaryIO | None = None

    @contextmanager
    def opened(self) -> Iterator[Self]:
        with self.measurement.path.open("rb") as file:
            yield replace(self, file=file)

    def readouts(self, places: Sequence[int]) -> Iterator[Readout]:
        assert self.file is not None
        for row in places:
            head, offset = self.table.head(row), self.offsets.item(row)
            head.coil_mask, data = self.measurement.channels(self.file, offset, head.samples, head.coils)
            if self.gains is not None and self.gains.shape == (head.coils,) and self.at_other_gain[row]:
                data *= self.gains[:, None]
            yield Readout(head, data, np.empty((head.samples, 0)))


def open_measurement(measurement: Measurement, file: BinaryIO) -> tuple[ReadoutIndex, TwixParameters, np.ndarray]:
    """Its index, its parameters, and the headers (MDH) of its image lines."""
    (mdh, offsets, ended), parameters = measurement.index(file), TwixParameters(measurement.texts(file))
    table = head_table(mdh, parameters.dwell_seconds)
    lines = mdh[table["role"] == Role.IMAGE]
    flagged = needs_gain(lines)
    gains = parameters.gains(int(lines["UsedChannels"][0])) if flagged.any() else None
    readouts = _Readouts(measurement, table, offsets, needs_gain(mdh), gains)
    index = ReadoutIndex.of_table(measurement.path, KIND, table, readouts.opened)
    index.warnings += [STOPPED] * (not ended) + [NO_GAINS] * bool(gains is None and flagged.any() and not flagged.all())
    index.notes += ["the receiver's gain corrected"] * (gains is not None)
    return index, parameters, lines
