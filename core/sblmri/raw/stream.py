"""A scan that is still arriving: readouts in, and each frame out as soon as it is surely complete."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from sblmri.data.errors import InvalidInputError
from sblmri.data.series import ReadOptions
from sblmri.raw.assembler import AssembledFrame, Assembler
from sblmri.raw.boundaries import MAX_OPEN_FRAMES, MAX_SERIES, Boundaries
from sblmri.raw.gating import Binning, gated_phases, is_binned, triggered_cycle
from sblmri.raw.progress import Progress
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import FrameKey, Head, Readout, Role, SeriesKey
from sblmri.raw.slices import SliceSorter
from sblmri.raw.spokes import SpokeCounter, number_spoke

QUIET_SECONDS = 0.1
"""Longer than the wait between two readouts of a dynamic scan."""
GATED_QUIET_SECONDS = 2.0
"""Longer than a heartbeat that the scanner waits out, and shorter than the rest between two breath-holds."""

CUT_SHORT = "The MRD stream broke off, so this frame may lack some of its lines."
SENT_BEFORE = "More lines came for a frame that had seemed complete. This frame holds only those that came late."


@dataclass
class _GatedCine:
    """The readouts of one series and repetition. No phase is known until its last beat has ended."""

    progress: Progress
    readouts: list[Readout] = field(default_factory=list)
    last_phase: int = 0
    interleaved: bool = False

    def add(self, readout: Readout) -> None:
        head, progress = readout.head, self.progress
        self.readouts.append(readout)
        self.last_phase, progress.average = max(self.last_phase, head.phase), max(progress.average, head.average)
        if (head.line - progress.encoding.line_range.centre, head.partition) not in progress.cells:
            progress.add(head)

    @property
    def has_averages(self) -> bool:
        return self.progress.average >= (self.progress.encoding.last_average or 0)

    @property
    def looks_whole(self) -> bool:
        lines = self.progress.has_every_line or self.progress.shows_whole_pattern
        return lines and self.has_averages and self.last_phase > 1


class LiveScan:
    """`add`, `pause` and `end` are quick, and make frames due. `next_frame` does the work of assembling one."""

    def __init__(self, protocol: ScanProtocol, options: ReadOptions) -> None:
        self.assembler = Assembler(protocol, options)
        self._protocol, self._options = self.assembler.protocol, options
        self._boundaries, self._spokes = Boundaries(self.assembler), SpokeCounter()
        self._slices = SliceSorter(self._protocol, bool(options.spokes_per_frame))
        self._is_gated = bool(gated_phases(protocol, options))
        self._cines: dict[FrameKey, _GatedCine] = {}
        self._cine_bytes = 0
        self._last_line: Head | None = None
        self._due: deque[Iterator[AssembledFrame]] = deque()
        self._latest: dict[SeriesKey, FrameKey] = {}

    @property
    def bytes_held(self) -> int:
        return self.assembler.bytes_held + self._cine_bytes

    @property
    def is_due(self) -> bool:
        return bool(self._due)

    @property
    def quiet_seconds(self) -> float | None:
        """After how long without an image line to call `pause`. None if no frame waits for that."""
        if self._is_gated:
            return GATED_QUIET_SECONDS if self._cines else None
        return QUIET_SECONDS if self._boundaries.ripe else None

    def add(self, readout: Readout) -> None:
        self._protocol.settle_role(head := readout.head)
        if head.role is Role.IMAGE and not self.assembler.is_cartesian(head):
            number_spoke(head, self._spokes.count(head), self._options.spokes_per_frame)
        self._slices.sort(head)
        if self._is_gated and is_binned(self._protocol, head, self._cines):
            self._add_to_cine(readout)
        else:
            self.assembler.add(readout)
            if head.role is Role.IMAGE:
                self._release(self._boundaries.after(head))

    def pause(self) -> None:
        """The sender has gone quiet, so the frames that looked complete are."""
        self._release(self._boundaries.release_ripe())
        self._release([key for key, cine in self._cines.items() if cine.looks_whole])

    def end(self, broken: bool = False) -> None:
        """No more will come. If the stream is `broken`, the frames that did not look complete say so."""
        self._release(self._boundaries.release_ripe())
        self._release([*self._boundaries.release_rest(), *self._cines], *(CUT_SHORT,) * broken)

    def next_frame(self) -> AssembledFrame | None:
        """The oldest frame that is due. If it raises, that frame is lost, and the next can be asked for."""
        while self._due:
            frames = self._due.popleft()
            if (frame := next(frames, None)) is not None:
                if self._is_gated:
                    self._due.appendleft(frames)
                return frame
        return None

    def _add_to_cine(self, readout: Readout) -> None:
        head, last = readout.head, self._last_line
        key = head.key._replace(phase=0)
        self.assembler.check(head)
        if last and (last.slice, last.repetition) != (head.slice, head.repetition):
            for old, cine in self._cines.items():
                cine.interleaved |= old.series.slice == head.slice and old.repetition == head.repetition
            self._release([old for old in self._cines if self._was_left(old, key)])
        if key not in self._cines:
            if len(self._cines) == MAX_SERIES + MAX_OPEN_FRAMES:
                raise InvalidInputError("idx", f"at most {len(self._cines)} unfinished cines", "more")
            encoding = self._protocol.encoding(head.encoding)
            self._cines[key] = _GatedCine(Progress(encoding, self.assembler.is_cartesian(head)))
        self._cines[key].add(readout)
        self._cine_bytes += readout.bytes_held
        self._last_line = head
        if head.ends_measurement:
            self._release(list(self._cines))

    def _was_left(self, old: FrameKey, new: FrameKey) -> bool:
        """Whether the scan's going on to the cine `new` shows that `old` is complete."""
        cine = self._cines[old]
        if old.series.slice == new.series.slice:
            return old.repetition < new.repetition and cine.has_averages
        return cine.looks_whole and not cine.interleaved

    def _release(self, keys: list[FrameKey], *warnings: str) -> None:
        for key in sorted(keys, key=lambda key: (key.repetition, key.series)) if self._is_gated else keys:
            late = key.series in self._latest and key <= self._latest[key.series]
            self._latest[key.series] = max(key, self._latest.get(key.series, key))
            said = warnings + (SENT_BEFORE,) * late
            cine = self._cines.pop(key, None)
            self._due.append(self._phases(key, cine.readouts, said) if cine else self._frame(key, said))

    def _frame(self, key: FrameKey, warnings: tuple[str, ...]) -> Iterator[AssembledFrame]:
        phases = self.assembler.open_phases(key)
        frame = self.assembler.complete(key, *warnings)
        yield replace(frame, cycle=triggered_cycle(frame, phases))

    def _phases(self, key: FrameKey, readouts: list[Readout], warnings: tuple[str, ...]) -> Iterator[AssembledFrame]:
        try:
            binning = Binning(self._protocol, self._options, readouts)
            yield from binning.frames(self.assembler, key, lambda numbers: map(readouts.__getitem__, numbers), warnings)
        finally:
            self._cine_bytes -= sum(readout.bytes_held for readout in readouts)
