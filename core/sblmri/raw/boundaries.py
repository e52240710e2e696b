"""When a frame of a live stream is complete. End flags may be missing or early, and the header's limits wrong.

An image sent too soon is a wrong image, and one sent late is only late. So in doubt a frame waits, at most until the
stream ends.
"""

from dataclasses import dataclass, field

from sblmri.data.errors import InvalidInputError
from sblmri.raw.assembler import Assembler
from sblmri.raw.progress import Progress
from sblmri.raw.protocol import EncodingSpace
from sblmri.raw.readout import FrameKey, Head, SeriesKey

MAX_SERIES = 512
MAX_OPEN_FRAMES = 1024
"""Of one series. Beyond this it is no cine, and the oldest is taken to be complete."""


@dataclass
class _OpenSeries:
    encoding: EncodingSpace
    cartesian: bool
    last_average: int
    has_phases: bool
    frames: dict[FrameKey, Progress] = field(default_factory=dict)
    latest: FrameKey | None = None
    released: FrameKey | None = None
    flags_segments: bool = False
    """An end flag came in the first segment, so a later one may end just its segment too."""
    flags_partitions: bool = False
    """Likewise, within the first partition."""
    revisits: bool = False
    """Lines have come for a frame that had gone, so nothing but the end of the stream is believed any more."""

    def has_segments(self, progress: Progress) -> bool:
        """Siemens' converter writes the count of segments as their maximum, so the rows may overrule it."""
        return not self.has_phases or progress.has_last_segment or progress.shows_whole_pattern

    def has_every_line(self, progress: Progress) -> bool:
        # The limits of a non-Cartesian scan may count one interleaf's lines, and its segments the interleaves.
        return progress.has_every_line and (self.cartesian or progress.has_last_segment)


class Boundaries:
    """Told of each image line after the assembler has it, it names the frames to complete, oldest first."""

    def __init__(self, assembler: Assembler) -> None:
        self.ripe: list[FrameKey] = []
        """Frames that are complete unless the next line is theirs too, as in an average that the header omits."""
        self._assembler = assembler
        self._counted = bool(assembler.options.spokes_per_frame)
        self._series: dict[SeriesKey, _OpenSeries] = {}

    def after(self, head: Head) -> list[FrameKey]:
        key = head.key
        series = self._find(key, head)
        if any(key.series == ripe.series and key <= ripe for ripe in self.ripe):
            self.ripe = []
        done = self.release_ripe()
        series.revisits |= series.released is not None and key <= series.released and key not in series.frames
        series.has_phases |= key.phase > 0
        series.last_average = max(series.last_average, head.average)
        if key != series.latest:
            done += self._release([old for old in series.frames if self._was_left(series, old, key)])
            series.latest = key
        if key not in series.frames:
            series.frames[key] = Progress(series.encoding, series.cartesian)
        (progress := series.frames[key]).add(head)
        series.flags_segments |= head.ends_pass and len(progress.segments) == 1
        series.flags_partitions |= head.ends_pass and len(progress.partitions) == 1
        if len(series.frames) > MAX_OPEN_FRAMES:
            return done + self._release([min(series.frames)])
        if self._is_ended(series, progress, head) and not self._awaits_calibration(series, key):
            self.ripe = [old for old in series.frames if old <= key]
            averages_known = series.encoding.last_average is not None or series.released is not None
            if averages_known and (head.ends_pass or head.ends_phase):
                done += self.release_ripe()
        if head.ends_measurement:
            trusted = (each for each in self._series.values() if not each.revisits)
            self.ripe = [old for each in trusted for old in each.frames if old.repetition <= key.repetition]
        return done

    def release_ripe(self) -> list[FrameKey]:
        ripe, self.ripe = self.ripe, []
        return self._release(ripe)

    def release_rest(self) -> list[FrameKey]:
        self.ripe = []
        return self._release([key for series in self._series.values() for key in series.frames])

    def _find(self, key: FrameKey, head: Head) -> _OpenSeries:
        if key.series not in self._series:
            if len(self._series) == MAX_SERIES:
                raise InvalidInputError("idx", f"at most {MAX_SERIES} slices × contrasts × sets", "more")
            encoding, cartesian = self._assembler.protocol.encoding(head.encoding), self._assembler.is_cartesian(head)
            has_phases = encoding.last_phase > 0 and not self._counted
            self._series[key.series] = _OpenSeries(encoding, cartesian, encoding.last_average or 0, has_phases)
        return self._series[key.series]

    def _was_left(self, series: _OpenSeries, old: FrameKey, new: FrameKey) -> bool:
        """Whether the scan's going on to `new` shows that `old` is complete."""
        progress = series.frames[old]
        if series.revisits or old >= new or progress.average < series.last_average:
            return False
        if old.repetition < new.repetition:
            return not self._counted or progress.has_partitions
        # Frames must go in order, so a phase cannot overtake one that is waiting.
        if len(series.frames) > 1:
            return False
        return series.has_every_line(progress) or (series.has_segments(progress) and progress.looks_real_time)

    def _is_ended(self, series: _OpenSeries, progress: Progress, head: Head) -> bool:
        if series.revisits or head.average < series.last_average:
            return False
        if self._counted:
            spokes = progress.cells.total() / len(progress.partitions) / (progress.average + 1)
            return head.ends_pass and progress.has_partitions and spokes == self._assembler.options.spokes_per_frame
        if series.has_every_line(progress):
            return True
        if head.ends_pass:
            if series.flags_partitions and not progress.has_partitions:
                return False
            last_segment = not series.flags_segments or progress.has_every_line or series.has_segments(progress)
            return last_segment and (not series.has_phases or progress.spans_centre)
        # Where several phases are open the cine is segmented, and this flag may end just one heartbeat's share.
        alone = head.ends_phase and len(series.frames) == 1 and series.has_segments(progress)
        return alone and (progress.looks_real_time if series.cartesian else progress.has_partitions)

    def _awaits_calibration(self, series: _OpenSeries, key: FrameKey) -> bool:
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
