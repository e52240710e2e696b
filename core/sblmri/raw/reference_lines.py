"""Lines flagged as calibration only.

Integrated ones fill the gaps in a frame's centre, by the same sequence, so they are measurements like any other. A
separate scan may have another contrast: it gives the coil maps, and never enters the image.
"""

from collections.abc import Collection, Sequence

import numpy as np

from sblmri.raw.cartesian import cartesian_fields
from sblmri.raw.grid import Grid, line_range
from sblmri.raw.header import Header
from sblmri.raw.readout import FrameKey, Readout, SeriesKey, frame_key

CENTRE_ROWS = range(-3, 3)
"""The least that a separate scan must cover to give maps."""


class Calibration:
    """The calibration lines of one scan, until a frame takes them. A separate scan serves its whole slice."""

    def __init__(self, header: Header) -> None:
        self.bytes_held = 0
        self.lines_integrated = 0
        self._header = header
        self._pending: dict[int, dict[FrameKey, list[Readout]]] = {}
        self._scans: dict[int, list[Readout]] = {}
        self._served: dict[int, set[SeriesKey]] = {}

    def add(self, readout: Readout) -> None:
        key = frame_key(readout.head)
        self._pending.setdefault(key.series.slice, {}).setdefault(key, []).append(readout)
        self.bytes_held += readout.bytes_held

    def awaits_scan(self, series: SeriesKey) -> bool:
        """Whether the header promises a separate scan that has not come for this slice."""
        promised = self._header.encoding(series.encoding).separate_calibration
        return promised and series.slice not in self._scans and not self._pending.get(series.slice)

    def take_integrated(self, key: FrameKey, image: Sequence[Readout], others: Collection[FrameKey]) -> list[Readout]:
        """The lines that join a frame's `image` lines. `others` are the frames still being gathered.

        A scan is separate if the header says so, if its counters are no frame's, or if it repeats the frame's rows.
        """
        declared = self._header.encoding(key.series.encoding).separate_calibration
        pending, rows = self._pending.get(key.series.slice, {}), {readout.line for readout in image}
        dimensions = image[0].head.trajectory_dimensions
        integrated = []
        for owner, block in list(pending.items()):
            if not declared and (owner in others or owner[1:] > key[1:]):
                continue
            own = owner == key and not declared
            new = [r for r in block if r.line not in rows and r.head.trajectory_dimensions == dimensions]
            if self._covers_centre(block) and not (own and len(new) == len(block)):
                self._let_go(self._scans.get(key.series.slice, []))
                self._scans[key.series.slice], self._served[key.series.slice] = pending.pop(owner), set()
            elif owner == key or owner.repetition < key.repetition:
                integrated += new if own else []
                self._let_go(pending.pop(owner))
        self.lines_integrated += len(integrated)
        return integrated

    def new_reference(self, series: SeriesKey, grid: Grid, lines: np.ndarray) -> dict[str, np.ndarray] | None:
        """The slice's separate scan on the series' grid, once, unless the frame's `lines` cover it anyway."""
        scan = self._scans.get(series.slice)
        if scan is None or series in self._served[series.slice] or len(scan[0].data) == 1:
            return None
        self._served[series.slice].add(series)
        encoding = self._header.encoding(scan[0].head.encoding_space_ref)
        spans = encoding.encoded.fov_mm, self._header.encoding(series.encoding).encoded.fov_mm
        if spans[0] and spans[1] and not np.allclose(spans[0], spans[1], rtol=0.01):
            return None
        fields = cartesian_fields(scan, encoding, grid)
        if "mask" in fields:
            fields["kspace"] *= fields["mask"][fields["lines"]]
        return None if np.isin(fields["lines"], lines).all() else fields

    def _covers_centre(self, block: Sequence[Readout]) -> bool:
        centre = line_range(self._header.encoding(block[0].head.encoding_space_ref))[2]
        return {readout.line - centre for readout in block}.issuperset(CENTRE_ROWS)

    def _let_go(self, block: Sequence[Readout]) -> None:
        self.bytes_held -= sum(readout.bytes_held for readout in block)
