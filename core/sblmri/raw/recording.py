"""The raw data of a file, of any vendor, as series of frames."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from sblmri.data.errors import InvalidInputError
from sblmri.data.series import MeasuredSeries, ReadOptions
from sblmri.raw.assembler import AssembledFrame, Assembler
from sblmri.raw.contents import Block, Contents
from sblmri.raw.gating import Binning, triggered_cycle
from sblmri.raw.geometry import first_slice, geometry_of, image_axes
from sblmri.raw.plane_series import plane_series
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import FrameKey, Readout, Role, SeriesKey
from sblmri.raw.reference_lines import NOT_USED
from sblmri.raw.spokes import number_spoke
from sblmri.raw.timing import frame_seconds
from sblmri.raw.volume import Planes

_KINDS = {"cartesian": "Cartesian", "epi": "EPI", "goldenangle": "golden-angle"}


class ReadoutSource(Protocol):
    def readouts(self, places: Sequence[int]) -> Iterator[Readout]: ...


@dataclass(frozen=True)
class Recording:
    """What a reader found. `opener` opens the file anew for each pass, and `warnings` go on every first frame."""

    description: str
    protocol: ScanProtocol
    contents: Contents
    opener: Callable[[], AbstractContextManager[ReadoutSource]]
    warnings: tuple[str, ...] = ()


class RecordedScan:
    """`paths` is a trajectory from another file: (spoke, sample, 2), with kx first."""

    def __init__(self, recording: Recording, options: ReadOptions, paths: np.ndarray | None = None) -> None:
        self._recording, self._contents, self._options, self._paths = recording, recording.contents, options, paths
        self.times: defaultdict[SeriesKey, list[FrameKey]] = defaultdict(list)
        for key in sorted(self._contents.frames):
            self.times[key.series].append(key)
        self._varying = {axis for axis in SeriesKey._fields if len({getattr(key, axis) for key in self.times}) > 1}
        self._slices = {key.slice for key in self.times}
        self._widths: defaultdict[int, dict[int, float]] = defaultdict(dict)  # A slice's echoes share their maps.
        self._binnings: dict[FrameKey, Binning] = {}
        self._encodings = sorted({key.encoding for key in self.times})
        self._line_ranks = {line: rank for rank, line in enumerate(sorted(self._contents.lines))}
        if paths is not None and len(paths) != len(self._line_ranks) and self._contents.spokes % len(paths):
            expected = f"a path for each of the {self._contents.spokes} readouts, or for each of a cycle of them"
            raise InvalidInputError("--trajectory", expected, f"{len(paths)} paths")

    def series(self, key: SeriesKey, source: ReadoutSource) -> list[MeasuredSeries]:
        """One, or a volume's planes. The first frame is assembled now, so that a fault shows before any work."""
        new_assembler = partial(Assembler, self._recording.protocol, self._options, self._widths[key.slice])
        keys, assembler = self.times[key], new_assembler()
        first, protocol = next(self._assemble(source, assembler, keys)), assembler.protocol
        grid, seconds = first.grid, frame_seconds(protocol, [self._contents.frames[k].first.time_stamp for k in keys])
        count, cycle = len(keys), first.cycle
        if self._contents.is_gated:
            count = sum(len(self._binning(source, each)) for each in keys)
            seconds = cycle.rr_seconds / cycle.phases if cycle and cycle.rr_seconds else None
        else:
            cycle = triggered_cycle(first, sum(each.repetition == keys[0].repetition for each in keys))

        def assembled() -> Iterator[AssembledFrame]:
            with self._recording.opener() as opened:
                yield from self._assemble(opened, new_assembler(), keys)

        whole = MeasuredSeries(
            shape=grid.shape,
            count=count,
            cycle=cycle,
            understood=self._understood(assembler, keys, first),
            label=key.label(self._varying),
            geometry=geometry_of(protocol, grid, first.head, seconds),
            slice=first_slice(key, grid, self._encodings.index(key.encoding)),
            contrast=key.contrast,
            set=key.set,
            operator=grid.operator,
            frames=lambda: (each.frame() for each in assembled()),
            interpolated=grid.interpolated,
            crop=grid.crop,
            gain=grid.gain,
        )
        if grid.z is None:
            return [whole]

        def volumes() -> Iterator[Planes]:
            return (each.content for each in assembled() if isinstance(each.content, Planes))

        planes = plane_series(whole, volumes, grid.planes, image_axes(protocol, first.head)[2])
        # The planes of several slabs make no one volume.
        return [replace(plane, plane_of=None) for plane in planes] if self._varying & {"slice", "encoding"} else planes

    def _assemble(self, source: ReadoutSource, assembler: Assembler, keys: list[FrameKey]) -> Iterator[AssembledFrame]:
        contents, series, warnings = self._contents, keys[0].series, self._recording.warnings
        blocks = [key for key in contents.calibration if key.series.slice == series.slice]
        blocks.sort(key=lambda key: key[1:], reverse=True)
        separate = assembler.protocol.encoding(series.encoding).separate_calibration
        due = [contents.calibration[blocks.pop()]] if blocks and separate else []
        if blocks and not due and blocks[-1][1:] > keys[-1][1:]:
            warnings += (NOT_USED.format("its counters put it after the last frame"),)
        if not (blocks or due) and {key.series.slice for key in contents.calibration} - self._slices:
            warnings += (NOT_USED.format("its slice has no image lines"),)
        for readout in source.readouts(contents.noise):
            assembler.add(readout)
        for key in keys:
            while blocks and blocks[-1][1:] <= key[1:]:
                due.append(contents.calibration[blocks.pop()])
            for block in due if contents.is_gated else (*due, contents.frames[key]):
                for readout in self._readouts(source, block):
                    assembler.add(readout)
            if contents.is_gated:
                fetch = partial(self._readouts, source, contents.frames[key])
                yield from self._binning(source, key).frames(assembler, key, fetch, warnings)
            else:
                yield assembler.complete(key, *warnings)
            due, warnings = [], ()

    def _binning(self, source: ReadoutSource, key: FrameKey) -> Binning:
        if key not in self._binnings:
            readouts = self._readouts(source, self._contents.frames[key])
            self._binnings[key] = Binning(self._recording.protocol, self._options, readouts)
        return self._binnings[key]

    def _readouts(self, source: ReadoutSource, block: Block, only: Sequence[int] | None = None) -> Iterator[Readout]:
        """A block's readouts, or `only` those of these numbers, with the counters that the index gave them."""
        places, spokes = (
            [each[n] for n in only] if only is not None else each for each in (block.places, block.spokes)
        )
        for readout, spoke in zip(source.readouts(places), spokes, strict=True):
            (head := readout.head).slice = block.first.slice
            if head.role is Role.IMAGE:
                number_spoke(head, spoke, self._options.spokes_per_frame)
                if (paths := self._paths) is not None:
                    if paths.shape[1] != head.samples:
                        expected = f"{head.samples} samples on each path, as in the readouts"
                        raise InvalidInputError("--trajectory", expected, str(paths.shape[1]))
                    index = self._line_ranks[head.line] if len(paths) == len(self._line_ranks) else spoke % len(paths)
                    readout = replace(readout, trajectory=paths[index])
            yield readout

    def _understood(self, assembler: Assembler, keys: list[FrameKey], first: AssembledFrame) -> str:
        contents, grid, number, coils = self._contents, first.grid, first.head.encoding, first.head.coils
        encoding, spokes = grid.encoding, self._options.spokes_per_frame
        time = " and ".join(axis for axis in ("repetition", "phase") if len({getattr(k, axis) for k in keys}) > 1)
        encoded = (encoding.encoded.depth,) * bool(grid.z) + encoding.encoded.matrix
        image = [str(extent.image) for extent in (grid.z, grid.y, grid.x) if extent]
        kind = encoding.trajectory if grid.cartesian or encoding.trajectory != "cartesian" else "non-Cartesian"
        kind = _KINDS.get(kind, kind)
        volume = {"x": "3-D ", "z": "stacked ", None: ""}[grid.plane_of]
        named = assembler.named.get(number)
        frames = f"{len(keys)} frames {f'of {spokes} spokes' if spokes else f'by {time}'}" if time else "1 frame"
        if contents.is_gated:
            frames = f"retrospectively gated into {first.cycle}" if first.cycle else "frames by phase"
            frames += f" (the first of {len(keys)} repetitions)" * (len(keys) > 1)
        facts = [
            f"{self._recording.description}: {volume}{kind} k-space",
            frames,
            f"{coils} coil{'s' * (coils > 1)}",
            f"encoded {'×'.join(map(str, encoded))}, image {'×'.join(image)} ({'z×' * bool(grid.z)}y×x)",
            grid.z and f"solved as {grid.planes} planes along {grid.plane_of}",
            grid.interpolated and "interpolated from {}×{}".format(*grid.shape),
            not grid.cartesian and grid.crop and "solved on {}×{}, as the body is wider".format(*grid.shape),
            named and f"{self._options.trajectory} spokes, oversampled {named.oversampling:.3g}×",
            not (grid.cartesian or named) and f"trajectory in {assembler.scales[number].units}",
            grid.cartesian and encoding.ramps and "ramps regridded",
            assembler.ghost_source and f"ghost corrected from {assembler.ghost_source}",
            assembler.whitening is not None and f"pre-whitened from {assembler.coils.noise.samples} noise samples",
            "calibration" in first.frame(grid.planes // 2).fields() and "coil maps from the separate calibration scan",
            assembler.calibration.lines_integrated and "integrated calibration lines",
            contents.averages > 1 and f"{contents.averages} averages",
            contents.skipped and f"{contents.skipped} readouts left out as not image lines",
        ]
        return ", ".join(fact for fact in facts if isinstance(fact, str))
