"""An index of a file's readouts.

A first pass over their headers finds every frame's lines, wherever they lie. So a file needs no end flags, and only
one frame is in memory at a time, even of a segmented cine.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

from sblmri.data.series import ReadOptions
from sblmri.raw.gating import gated_phases, is_binned
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import FrameKey, Head, Role
from sblmri.raw.slices import SliceSorter
from sblmri.raw.spokes import SpokeCounter, number_spoke

_integers = partial(array, "q")


@dataclass
class Block:
    """The places of a frame's readouts, each with its spoke number, after their phase-correction lines."""

    first: Head
    places: array = field(default_factory=_integers)
    spokes: array = field(default_factory=_integers)
    correction: list[int] | None = None


@dataclass
class Contents:
    """A place is whatever whole number lets a reader find a readout again."""

    noise: array = field(default_factory=_integers)
    calibration: dict[FrameKey, Block] = field(default_factory=dict)
    frames: dict[FrameKey, Block] = field(default_factory=dict)
    lines: set[int] = field(default_factory=set)
    spokes: int = 0
    averages: int = 1
    skipped: int = 0
    is_gated: bool = False

    @property
    def other_readouts(self) -> int:
        return len(self.noise) + sum(len(block.places) for block in self.calibration.values()) + self.skipped


def list_contents(heads: Iterable[tuple[int, Head]], spokes_per_frame: int | None, protocol: ScanProtocol) -> Contents:
    """A retrospectively gated cine is listed as one frame, whose phases are made when it is read."""
    contents, counter, slices = Contents(), SpokeCounter(), SliceSorter(protocol, bool(spokes_per_frame))
    contents.is_gated = bool(gated_phases(protocol, ReadOptions(spokes_per_frame=spokes_per_frame)))
    gathering: defaultdict[int, list[int]] = defaultdict(list)
    corrections: dict[int, list[int]] = {}
    for place, head in heads:
        protocol.settle_role(head)
        if head.role is Role.IMAGE:
            number_spoke(head, counter.count(head), spokes_per_frame)
        slices.sort(head)
        if head.role is Role.OTHER or (head.role is Role.NOISE and contents.frames):
            contents.skipped += 1
        elif head.role is Role.NOISE:
            contents.noise.append(place)
        elif head.role is Role.PHASE_CORRECTION:
            gathering[head.slice].append(place)
        else:
            if head.role is Role.IMAGE:
                contents.lines.add(head.line)
                contents.spokes = max(contents.spokes, head.spoke + 1)
                contents.averages = max(contents.averages, head.average + 1)
            blocks, key = contents.frames if head.role is Role.IMAGE else contents.calibration, head.key
            if contents.is_gated and is_binned(protocol, head, contents.frames):
                blocks, key = contents.frames, key._replace(phase=0)
            block = blocks[key] = blocks.get(key) or Block(head)
            if head.slice in gathering:
                corrections[head.slice] = gathering.pop(head.slice)
            if (correction := corrections.get(head.slice)) and correction is not block.correction:
                block.correction = correction
                block.places.extend(correction)
                block.spokes.extend([0] * len(correction))
            block.places.append(place)
            block.spokes.append(head.spoke)
    return contents
