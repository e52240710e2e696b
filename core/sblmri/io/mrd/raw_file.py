"""The raw data of an MRD file as series of frames.

A first pass over the readouts' headers finds every frame's lines, wherever they lie. So a file needs no end flags,
and only one frame is in memory at a time, even of a segmented cine.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.frames import Frame
from sblmri.data.series import MeasuredSeries, ReadOptions
from sblmri.io.mrd.containers import Container
from sblmri.raw import readout as flags
from sblmri.raw.assembler import Assembler, settings_for
from sblmri.raw.grid import Grid
from sblmri.raw.header import Header, parse_header, three_dimensional
from sblmri.raw.readout import FrameKey, SeriesKey, frame_key

Opener = Callable[[], AbstractContextManager[Container]]
_places = partial(array, "q")


@dataclass
class Contents:
    """The places of a file's readouts, by what they are for, and the header of each frame's first line."""

    noise: array = field(default_factory=_places)
    calibration: defaultdict[FrameKey, array] = field(default_factory=lambda: defaultdict(_places))
    frames: defaultdict[FrameKey, array] = field(default_factory=lambda: defaultdict(_places))
    first_heads: dict[FrameKey, Any] = field(default_factory=dict)
    skipped: int = 0
    averages: int = 1


def list_contents(container: Container) -> Contents:
    contents = Contents()
    for place, head in container.heads():
        if flags.is_auxiliary(head) or (flags.is_noise(head) and contents.frames):
            contents.skipped += 1
        elif flags.is_noise(head):
            contents.noise.append(place)
        elif head.idx.kspace_encode_step_2:
            raise three_dimensional(f"kspace_encode_step_2 = {head.idx.kspace_encode_step_2}")
        elif flags.is_calibration_only(head):
            contents.calibration[frame_key(head)].append(place)
        else:
            contents.frames[key := frame_key(head)].append(place)
            contents.first_heads.setdefault(key, head)
            contents.averages = max(contents.averages, head.idx.average + 1)
    return contents


def varying_axes(keys: list[SeriesKey]) -> set[str]:
    return {axis for axis in SeriesKey._fields if len({getattr(key, axis) for key in keys}) > 1}


class RawFile:
    def __init__(self, opener: Opener, container: Container, contents: Contents, options: ReadOptions) -> None:
        if container.header_text is None:
            raise InvalidInputError("header", "the XML header that describes the acquisitions", "none")
        self._opener, self._contents, self._units = opener, contents, options.trajectory_units
        # Given maps describe the coils as they are, and whitening would mix them.
        self._noise = contents.noise if options.maps is None else _places()
        self._header: Header = parse_header(container.header_text)
        self._description = container.description
        self.times: defaultdict[SeriesKey, list[FrameKey]] = defaultdict(list)
        for key in sorted(contents.frames):
            self.times[key.series].append(key)

    def series(self, key: SeriesKey, label: str, container: Container) -> MeasuredSeries:
        """Its first frame is assembled now, so that a fault or an open question shows before any work is done."""
        assembler, keys = Assembler(self._header, self._units), self.times[key]
        first = next(self._assemble(container, assembler, keys))
        grid = assembler.grid(self._contents.first_heads[keys[0]])

        def frames() -> Iterator[Frame]:
            with self._opener() as opened:
                yield from self._assemble(opened, Assembler(self._header, self._units), keys)

        return MeasuredSeries(
            shape=grid.shape,
            count=len(keys),
            understood=self._understood(assembler, keys, grid, first),
            label=label,
            geometry=replace(grid.geometry, frame_seconds=self._frame_seconds(keys)),
            operator=settings_for(grid).operator,
            frames=frames,
            crop=None if grid.image_shape == grid.shape else grid.image_shape,
        )

    def _assemble(self, container: Container, assembler: Assembler, keys: list[FrameKey]) -> Iterator[Frame]:
        contents, series = self._contents, keys[0].series
        blocks = [key for key in contents.calibration if key.series.slice == series.slice]
        blocks.sort(key=lambda key: key[1:], reverse=True)
        places = self._noise[:]
        if blocks and self._header.encoding(series.encoding).separate_calibration:
            places += contents.calibration[blocks.pop()]
        for key in keys:
            while blocks and blocks[-1][1:] <= key[1:]:
                places += contents.calibration[blocks.pop()]
            for readout in container.readouts(places + contents.frames[key]):
                assembler.add(readout)
            places = _places()
            yield assembler.complete(key).frame

    def _frame_seconds(self, keys: list[FrameKey]) -> float | None:
        stamps = [self._contents.first_heads[key].acquisition_time_stamp for key in keys]
        steps = np.array([later - earlier for earlier, later in pairwise(stamps)])
        if self._header.tick_seconds is None or not len(steps) or (typical := np.median(steps)) <= 0:
            return None
        # Ticks are coarse, so steps are averaged, but not those across a pause or a new heartbeat.
        usual = steps[abs(steps - typical) <= max(1, typical / 4)]
        return float(usual.mean()) * self._header.tick_seconds if len(usual) else None

    def _understood(self, assembler: Assembler, keys: list[FrameKey], grid: Grid, first: Frame) -> str:
        contents, number = self._contents, keys[0].series.encoding
        encoding, fields = self._header.encoding(number), first.fields()
        time = " and ".join(axis for axis in ("repetition", "phase") if len({getattr(k, axis) for k in keys}) > 1)
        coils = len(fields["kspace"])
        facts = [
            f"{self._description}: {encoding.trajectory} k-space",
            f"{len(keys)} frames by {time}" if time else "1 frame",
            f"{coils} coil{'s' * (coils > 1)}",
            "encoded {}×{}, image {}×{} (y×x)".format(*encoding.encoded.matrix, *grid.image_shape),
            not grid.cartesian and f"trajectory in {assembler.scales[number].units}",
            assembler.whitening is not None and f"pre-whitened from {assembler.noise.samples} noise samples",
            "maps" in fields and "coil maps from the separate calibration scan",
            assembler.calibration.lines_integrated and "integrated calibration lines",
            contents.averages > 1 and f"{contents.averages} averages",
            contents.skipped and f"{contents.skipped} readouts left out as not image lines",
        ]
        return ", ".join(fact for fact in facts if isinstance(fact, str))
