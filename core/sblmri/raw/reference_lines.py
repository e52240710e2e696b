"""Lines flagged as calibration only.

Integrated ones fill the gaps in a frame's centre, by the same sequence, so they are measurements like any other. A
separate scan may have another contrast: it goes into the coil maps, and never enters the image.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from sblmri.raw import epi
from sblmri.raw.cartesian import place_lines
from sblmri.raw.echo import energies
from sblmri.raw.grid import Grid, fit_middle
from sblmri.raw.protocol import EncodingSpace, ScanProtocol
from sblmri.raw.readout import FrameKey, Readout, SeriesKey
from sblmri.raw.volume import split_lines

CENTRE_ROWS = range(-3, 3)
"""The least that a separate scan must cover to give maps."""
CENTRE_SIDE = 32
"""How much of a separate scan's k-space the maps need."""

NOT_USED = "A calibration scan was not used, because {}. The coil maps are estimated from the image lines."
MISSING = "The header promises a separate calibration scan, and none came before this frame. It may be aliased."


class Calibration:
    """The calibration lines of one scan, until a frame takes them. A separate scan serves its whole slice."""

    def __init__(self, protocol: ScanProtocol) -> None:
        self.bytes_held = 0
        self.lines_integrated = 0
        self._protocol = protocol
        self._pending: dict[int, dict[FrameKey, list[Readout]]] = {}
        self._scans: dict[int, list[Readout]] = {}
        self._served: dict[int, set[SeriesKey]] = {}

    @property
    def lines_pending(self) -> int:
        return sum(len(block) for blocks in self._pending.values() for block in blocks.values())

    def add(self, readout: Readout) -> None:
        self._pending.setdefault(readout.head.slice, {}).setdefault(readout.head.key, []).append(readout)
        self.bytes_held += readout.bytes_held

    def awaits_scan(self, series: SeriesKey) -> bool:
        """Whether the header promises a separate scan that has not come for this slice."""
        promised = self._protocol.encoding(series.encoding).separate_calibration
        return promised and series.slice not in self._scans and not self._pending.get(series.slice)

    def take_integrated(
        self, key: FrameKey, image: Sequence[Readout], others: Collection[FrameKey], grid: Grid
    ) -> tuple[list[Readout], tuple[str, ...]]:
        """The lines that join a frame's `image` lines, and any warning. `others` are the frames still being gathered.

        A scan is separate if the header says so, if its counters are no frame's, if it repeats the frame's rows, or
        if it counts its own from 0.
        """
        declared = self._protocol.encoding(key.series.encoding).separate_calibration
        pending, rows = self._pending.get(key.series.slice, {}), {(r.head.line, r.head.partition) for r in image}
        traced = image[0].head.has_trajectory or not grid.cartesian
        integrated, dropped = [], False
        for owner, block in list(pending.items()):
            if not declared and (owner in others or owner[1:] > key[1:]):
                continue
            own = owner == key and not declared
            new = [r for r in block if (r.head.line, r.head.partition) not in rows and r.head.has_trajectory == traced]
            from_zero = {readout.head.line for readout in block}.issuperset(range(len(CENTRE_ROWS)))
            if (from_zero or not own or len(new) < len(block)) and (scan := self._centred(block, key.series, grid)):
                self._let_go(self._scans.get(key.series.slice, []))
                self._scans[key.series.slice], self._served[key.series.slice] = scan, set()
                del pending[owner]
            elif declared or owner == key or owner.repetition < key.repetition:
                integrated += new if own else []
                dropped |= declared or (owner.series == key.series and not (own and new))
                self._let_go(pending.pop(owner))
        self.lines_integrated += len(integrated)
        return integrated, (NOT_USED.format("it does not cover the centre of k-space"),) * dropped

    def new_reference(self, series: SeriesKey, grid: Grid) -> tuple[np.ndarray | None, tuple[str, ...]]:
        """The centre of the slice's separate scan, once for each series, or else why it is of no use.

        It is (coil, y, x), or for a volume (coil, plane, z, y).
        """
        scan = self._scans.get(series.slice)
        if scan is None or series in self._served[series.slice] or len(scan[0].data) == 1:
            return None, ()
        self._served[series.slice].add(series)
        encoding = self._encoding(scan, series, grid)
        if reason := _misfit(scan, encoding, grid):
            return None, (NOT_USED.format(reason),)
        kspace, measured, mask = place_lines(
            epi.corrected(scan, self._protocol)[0] if epi.alternates(scan) else scan, encoding, grid
        )
        size = min(CENTRE_SIDE, grid.shape[0]), min(CENTRE_SIDE, grid.shape[1])
        places = np.where(mask, mask.cumsum().reshape(mask.shape), 0)
        kspace = np.pad(kspace * measured, ((0, 0), (1, 0), (0, 0)))  # Line 0 stands for those that were not measured.
        if grid.z is None:
            centre = fit_middle(kspace[:, places[0]], size)
        else:
            centre = split_lines(kspace, mask).arrays["kspace"][..., fit_middle(places, size)].swapaxes(0, 1)
        return (centre, ()) if centre.any() else (None, (NOT_USED.format("it holds only zeros"),))

    def _centred(self, block: list[Readout], series: SeriesKey, grid: Grid) -> list[Readout] | None:
        """The block, numbered like the image lines, if it covers the centre of k-space."""
        encoding = self._encoding(block, series, grid)
        lines, partitions = np.array([(readout.head.line, readout.head.partition) for readout in block]).T
        peak, centre = energies(block).argmax(), encoding.line_range.centre
        own_line, own_partition = block[0].head.centres if self._protocol.siemens else (0, 0)
        dy = _renumbering(lines, peak, centre, own_line)
        dz = _renumbering(partitions, peak, encoding.partition_range.centre, own_partition)
        if not set((lines + dy - centre).tolist()).issuperset(CENTRE_ROWS):
            return None
        heads = (replace(r.head, line=r.head.line + dy, partition=r.head.partition + dz) for r in block)
        return [replace(readout, head=head) for readout, head in zip(block, heads, strict=True)]

    def _encoding(self, block: Sequence[Readout], series: SeriesKey, grid: Grid) -> EncodingSpace:
        number = block[0].head.encoding
        return grid.encoding if number == series.encoding else self._protocol.encoding(number)

    def _let_go(self, block: Sequence[Readout]) -> None:
        self.bytes_held -= sum(readout.bytes_held for readout in block)


def _renumbering(counters: np.ndarray, peak: np.intp, centre: int, stated: int) -> int:
    """A separate scan may count about a `stated` centre of its own, or from 0 about its middle. Its echo shows it."""
    count, echo = len(np.unique(counters)), int(counters[peak])
    for own in (stated, count // 2 if count == counters.max() + 1 else 0):
        if own and abs(echo - own) <= max(1, count // 4) and abs(echo - own) < abs(echo - centre):
            return centre - own
    return 0


def _misfit(scan: Sequence[Readout], encoding: EncodingSpace, grid: Grid) -> str | None:
    spans = encoding.encoded.fov_mm, grid.encoding.encoded.fov_mm
    if not grid.cartesian:
        return "the image lines are not Cartesian"
    if spans[0] and spans[1] and not np.allclose(spans[0], spans[1], rtol=0.01):
        return "it has another field of view"
    if (len({readout.head.partition for readout in scan}) > 1) != (grid.z is not None):
        return "only one of it and the image is 3-D"
    return None
