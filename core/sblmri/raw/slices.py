"""Telling slices apart by where they lie. A sequence may alternate planes, or move one, and never set `slice`."""

from dataclasses import dataclass, field

from sblmri.data.errors import InvalidInputError
from sblmri.data.file_errors import MAX_SERIES
from sblmri.data.stamp import SMALL_SHIFT_MM, SMALL_TURN_DEGREES, Stamp, move_between
from sblmri.raw.geometry import place_of
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Head, Placement, Role

USUAL_THICKNESS_MM = 5
MAX_ALTERNATING = 16
"""Planes that take turns under one counter. When every frame brings another beyond this, slices are being moved."""


@dataclass
class _Slice:
    """`frame` is the latest (repetition, phase) of its image lines, and `used` numbers its last readout."""

    number: int
    placement: Placement | None = None
    place: Stamp = field(default_factory=Stamp)
    frame: tuple[int, int] | None = None
    has_second_frame: bool = False
    used: int = 0


@dataclass
class _Counter:
    """The slices under one value of the counter, the places that they have left, and how often one was resumed."""

    slices: list[_Slice] = field(default_factory=list)
    left: list[Stamp] = field(default_factory=list)
    returns: int = 0


class SliceSorter:
    """Renumbers each readout's `slice`, in the order of acquisition. A scan that counts its slices keeps its numbers.

    A readout belongs to the slice that it overlaps, which may drift, as under prospective motion correction. A new
    plane is a further slice if it comes within a frame, in the scan's first turn through its planes, or when planes
    keep coming back. Otherwise the operator has moved the slice that was due, and its series goes on there.
    """

    def __init__(self, protocol: ScanProtocol, has_spokes: bool = False) -> None:
        self._protocol, self._has_spokes = protocol, has_spokes
        self._counters: dict[int, _Counter] = {}
        self._numbers: set[int] = set()
        self._readouts = 0

    def sort(self, head: Head) -> None:
        if head.role in (Role.NOISE, Role.OTHER):
            return
        if head.slice not in self._counters:
            self._counters[head.slice] = _Counter([self._new_slice(head.slice)])
        counter, frame = self._counters[head.slice], (head.repetition, head.phase)
        found = next((each for each in counter.slices if each.placement == head.placement), None)
        found = found or self._find(counter, head, frame)
        self._readouts += 1
        head.slice, found.used = found.number, self._readouts
        if head.role is Role.IMAGE:
            found.has_second_frame |= found.frame not in (None, frame)
            found.frame = max(frame, found.frame or frame)

    def _find(self, counter: _Counter, head: Head, frame: tuple[int, int]) -> _Slice:
        by_use = sorted(counter.slices, key=lambda each: each.used)
        if (place := place_of(head)).orientation is None:
            return by_use[-1]
        found = next((each for each in reversed(by_use) if self._overlaps(each.place, place, head)), None)
        if found is None:
            returned = any(self._overlaps(old, place, head) for old in counter.left)
            counter.returns += returned
            takes_turns = (returned and counter.returns > 1) or not any(each.has_second_frame for each in by_use)
            due = next((each for each in by_use if each.frame is not None and each.frame < frame), None)
            if due and not (takes_turns and len(by_use) < MAX_ALTERNATING):
                found, counter.left = due, [*counter.left[-MAX_ALTERNATING:], due.place]
            else:
                counter.slices.append(found := self._new_slice(head.slice))
        found.placement, found.place = head.placement, place
        return found

    def _overlaps(self, old: Stamp, new: Stamp, head: Head) -> bool:
        """Some radial sequences state each spoke's direction as the readout's, so there a turn says nothing."""
        thickness, spokes = None, self._has_spokes or head.has_trajectory
        if head.encoding < len(self._protocol.encodings):
            encoding = self._protocol.encoding(head.encoding)
            thickness = encoding.recon.thickness_mm or encoding.encoded.thickness_mm
            spokes |= encoding.trajectory not in ("cartesian", "epi")
        move = move_between(old, new)
        return (
            abs(move.through_mm) <= (thickness or USUAL_THICKNESS_MM) / 2
            and max(map(abs, move.shift_mm)) <= SMALL_SHIFT_MM
            and max(move.tilt_degrees, 0 if spokes else abs(move.turn_degrees)) <= SMALL_TURN_DEGREES
        )

    def _new_slice(self, number: int) -> _Slice:
        if number in self._numbers:
            if len(self._numbers) >= MAX_SERIES:
                raise InvalidInputError("position", f"at most {MAX_SERIES} planes in a scan", "more")
            while number in self._numbers:
                number += 1
        self._numbers.add(number)
        return _Slice(number)
