"""When a frame of a live stream is complete. End flags may be missing or early, and the header's limits wrong.

An image sent too soon is a wrong image, and one sent late is only late. So in doubt a frame waits, at most until the
stream ends.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from sblmri.data.errors import InvalidInputError
from sblmri.raw.assembler import Assembler
from sblmri.raw.grid import line_range
from sblmri.raw.header import Encoding
from sblmri.raw.readout import FrameKey, SeriesKey, ends_pass, ends_phase, frame_key

MAX_SERIES = 512
MAX_OPEN_FRAMES = 1024
"""Of one series. Beyond this it is no cine, and the oldest is taken to be complete."""


@dataclass
class _Progress:
    """What has come of one frame. `rows` counts the readouts of each line, from the centre of k-space."""

    rows: Counter[int] = field(default_factory=Counter)
    average: int = 0
    segment: int = 0


@dataclass
class _Series:
    encoding: Encoding
    cartesian: bool
    frames: dict[FrameKey, _Progress] = field(default_factory=dict)
    latest: FrameKey | None = None
    released: FrameKey | None = None
    last_average: int = 0
    has_phases: bool = False
    revisits: bool = False
    """Lines have come for a frame that had gone, so nothing but the end of the stream is believed any more."""

    def has_segments(self, progress: _Progress) -> bool:
        return not self.has_phases or progress.segment >= getattr(self.encoding.segments, "maximum", 0)

    def has_every_line(self, progress: _Progress) -> bool:
        first, last, _ = line_range(self.encoding)
        counted = self.cartesian or getattr(self.encoding.lines, "maximum", 0) > 0
        if not counted or len(progress.rows) != last - first + 1:
            return False
        # The limits of a non-Cartesian scan may count one interleaf's lines, and its segments the interleaves.
        whole = self.cartesian or progress.segment >= getattr(self.encoding.segments, "maximum", 0)
        return whole and len(set(progress.rows.values())) == 1

    def spans_centre(self, progress: _Progress) -> bool:
        return not self.cartesian or min(progress.rows) < 0 < max(progress.rows)

    def looks_whole(self, progress: _Progress) -> bool:
        """Whether the rows are those of an undersampled real-time frame, and not one segment of a cine."""
        if not (self.cartesian and self.spans_centre(progress)):
            return False
        rows, (first, last, _) = progress.rows, line_range(self.encoding)
        regular = self.encoding.acceleration > 1 and (len(rows) + 1) * self.encoding.acceleration > last - first
        has_gaps = len(rows) <= max(rows) - min(rows)
        return regular or (has_gaps and all(row in rows for row in (-1, 0, 1)))


class Boundaries:
    """Told of each image line after the assembler has it, it names the frames to complete, oldest first."""

    def __init__(self, assembler: Assembler) -> None:
        self.ripe: list[FrameKey] = []
        """Frames that are complete unless the next line is theirs too, as in an average that the header omits."""
        self._assembler = assembler
        self._series: dict[SeriesKey, _Series] = {}

    def after(self, head: Any) -> list[FrameKey]:
        key, counters = frame_key(head), head.idx
        series = self._find(key, head)
        if key in self.ripe or (self.ripe and self.ripe[0].series == key.series and key < self.ripe[-1]):
            self.ripe = []
        done = self.release_ripe()
        series.revisits |= series.released is not None and key <= series.released and key not in series.frames
        series.has_phases |= key.phase > 0
        series.last_average = max(series.last_average, counters.average)
        if key != series.latest:
            done += self._release([old for old in series.frames if self._was_left(series, old, key)])
            series.latest = key
        progress = series.frames.setdefault(key, _Progress())
        progress.rows[counters.kspace_encode_step_1 - line_range(series.encoding)[2]] += 1
        progress.average = max(progress.average, counters.average)
        progress.segment = max(progress.segment, counters.segment)
        if len(series.frames) > MAX_OPEN_FRAMES:
            return done + self._release([min(series.frames)])
        if self._is_ended(series, progress, head) and not self._awaits_calibration(series, key):
            self.ripe = [old for old in series.frames if old <= key]
            averages_known = series.encoding.averages is not None or series.released is not None
            if averages_known and (ends_pass(head) or ends_phase(head)):
                done += self.release_ripe()
        return done

    def release_ripe(self) -> list[FrameKey]:
        ripe, self.ripe = self.ripe, []
        return self._release(ripe)

    def release_rest(self) -> list[FrameKey]:
        self.ripe = []
        return self._release([key for series in self._series.values() for key in series.frames])

    def _find(self, key: FrameKey, head: Any) -> _Series:
        if key.series not in self._series:
            if len(self._series) == MAX_SERIES:
                raise InvalidInputError("idx", f"at most {MAX_SERIES} slices × contrasts × sets", "more")
            encoding = self._assembler.header.encoding(key.series.encoding)
            self._series[key.series] = _Series(
                encoding,
                self._assembler.grid(head).cartesian,
                last_average=getattr(encoding.averages, "maximum", 0),
                has_phases=getattr(encoding.phases, "maximum", 0) > 0,
            )
        return self._series[key.series]

    def _was_left(self, series: _Series, old: FrameKey, new: FrameKey) -> bool:
        """Whether the scan's going on to `new` shows that `old` is complete."""
        progress = series.frames[old]
        if series.revisits or old >= new or progress.average < series.last_average:
            return False
        if old.repetition < new.repetition:
            return True
        # Frames must go in order, so a phase cannot overtake one that is waiting.
        whole = series.has_every_line(progress) or (series.has_segments(progress) and series.looks_whole(progress))
        return whole and len(series.frames) == 1

    def _is_ended(self, series: _Series, progress: _Progress, head: Any) -> bool:
        if series.revisits or head.idx.average < series.last_average:
            return False
        if series.has_every_line(progress):
            return True
        if not series.has_segments(progress):
            return False
        if ends_pass(head):
            return not series.has_phases or series.spans_centre(progress)
        # Where several phases are open the cine is segmented, and this flag may end just one heartbeat's share.
        return ends_phase(head) and len(series.frames) == 1 and (not series.cartesian or series.looks_whole(progress))

    def _awaits_calibration(self, series: _Series, key: FrameKey) -> bool:
        """A separate scan may follow the first frame, which needs its maps unless it has every line."""
        first = series.released is None and not series.has_every_line(series.frames[key])
        return first and self._assembler.calibration.awaits_scan(key.series)

    def _release(self, keys: list[FrameKey]) -> list[FrameKey]:
        keys = sorted(keys, key=lambda key: (key.repetition, key.phase, key.series))
        for key in keys:
            series = self._series[key.series]
            del series.frames[key]
            series.released = max(key, series.released or key)
        return keys
