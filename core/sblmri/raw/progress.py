"""What the lines of a frame show of whether more will come."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from sblmri.raw.protocol import EncodingSpace
from sblmri.raw.readout import Head

USUAL_GAP = 4
"""The widest step between the rows of a whole frame, unless the header states a higher acceleration."""


@dataclass
class Progress:
    """What has come of one frame. `cells` counts the readouts of each (ky, kz), from the centre of k-space."""

    encoding: EncodingSpace
    cartesian: bool
    cells: Counter[tuple[int, int]] = field(default_factory=Counter)
    rows: set[int] = field(default_factory=set)
    partitions: set[int] = field(default_factory=set)
    average: int = 0
    segments: set[int] = field(default_factory=set)

    def add(self, head: Head) -> None:
        row, partition = head.line - self.encoding.line_range.centre, head.partition
        self.cells[row, partition] += 1
        self.rows.add(row)
        self.partitions.add(partition)
        self.segments.add(head.segment)
        self.average = max(self.average, head.average)

    @property
    def has_last_segment(self) -> bool:
        return max(self.segments) >= self.encoding.last_segment

    @property
    def has_partitions(self) -> bool:
        """Whether kz reaches both its ends. A stack needs every partition of every spoke."""
        if not self.encoding.describes_volume:
            return True
        first, last, _ = self.encoding.partition_range
        if self.cartesian:
            steps = sorted(self.partitions)
            return max(steps[0] - first, last - steps[-1]) < max((b - a for a, b in pairwise(steps)), default=0)
        return len(self.partitions) > last - first and len(self.cells) == len(self.rows) * len(self.partitions)

    @property
    def has_every_line(self) -> bool:
        (first, last, _), (low, high, _) = self.encoding.line_range, self.encoding.partition_range
        counted = self.cartesian or bool(self.encoding.lines and self.encoding.lines.maximum)
        depth = high - low + 1 if self.encoding.describes_volume else len(self.partitions)
        return counted and len(self.cells) == (last - first + 1) * depth and len(set(self.cells.values())) == 1

    @property
    def spans_centre(self) -> bool:
        return not self.cartesian or min(self.rows) < 0 < max(self.rows)

    @property
    def looks_real_time(self) -> bool:
        """Whether the rows could be those of an undersampled frame, and not one segment of a cine."""
        if not (self.cartesian and self.spans_centre and self.has_partitions):
            return False
        rows, (first, last, _) = self.rows, self.encoding.line_range
        regular = self.encoding.acceleration > 1 and (len(rows) + 1) * self.encoding.acceleration > last - first
        has_gaps = len(rows) <= max(rows) - min(rows)
        return regular or (has_gaps and rows.issuperset((-1, 0, 1)))

    @property
    def shows_whole_pattern(self) -> bool:
        """Whether the rows are a scanner's finished pattern: regular from edge to edge, with or without a full centre.

        Segments of a cine that are still to come leave a block out, or an irregular step.
        """
        if not (self.cartesian and self.spans_centre and self.has_partitions):
            return False
        rows, (first, last, centre) = sorted(self.rows), self.encoding.line_range
        steps = [later - earlier for earlier, later in pairwise(rows)]
        gap = max(steps)
        if max(rows[0] + centre - first, last - centre - rows[-1]) >= gap:
            return False
        full = [row for row, step in zip(rows, steps, strict=False) if step == 1]
        one_centre = self.rows.issuperset(range(-3, 3)) and full[-1] - full[0] < len(full)
        return gap <= self.encoding.acceleration or (gap <= USUAL_GAP and one_centre and steps.count(gap) > 1)
