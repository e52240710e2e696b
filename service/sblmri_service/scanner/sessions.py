"""The sessions of one stream: one for each slice, contrast and set, or for each plane of a volume."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sblmri import InvalidInputError
from sblmri.data.cycle import Cycle
from sblmri.data.file_errors import MAX_SERIES
from sblmri.data.geometry import Geometry
from sblmri.data.stamp import Stamp
from sblmri.raw.assembler import AssembledFrame
from sblmri.raw.geometry import first_slice, image_axes
from sblmri.raw.grid import Grid
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Head, SeriesKey
from sblmri.raw.timing import frame_seconds
from sblmri.raw.volume import plane_geometries
from sblmri_service.engine import Engine
from sblmri_service.errors import RefusalError
from sblmri_service.feeding.feeder import Feeder, Source
from sblmri_service.feeding.origin import Origin
from sblmri_service.scanner.choices import Choices

MAX_TIME_STAMPS = 256


@dataclass
class StreamedSeries:
    """`number` counts the stream's series from 0. `geometry` is that of the slice, or of the volume's middle one."""

    number: int
    grid: Grid
    protocol: ScanProtocol
    geometry: Geometry
    first_slice: int
    session_ids: list[str] = field(default_factory=list)
    time_stamps: list[int] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class StoredFrame:
    """What is needed to return a frame's image. `indices` has the frame's number in each of the series' sessions."""

    series: StreamedSeries
    indices: list[int]
    head: Head
    stamp: Stamp
    cycle: Cycle | None


class ScanSessions:
    """A series gets its sessions with its first frame. All of them make one scan."""

    def __init__(self, engine: Engine) -> None:
        self.ids: list[str] = []
        self._engine = engine
        self._series: dict[SeriesKey, StreamedSeries] = {}
        self._encodings: dict[int, int] = {}
        self._feeder = Feeder(engine, Origin(source="mrd", understood="Streamed as MRD."))

    def __len__(self) -> int:
        return len(self._series)

    async def store(self, assembled: AssembledFrame, protocol: ScanProtocol, choices: Choices) -> StoredFrame:
        key = assembled.key.series
        if key not in self._series:
            self._series[key] = await self._begin(assembled, protocol, choices)
        series, indices = self._series[key], []
        for plane, session_id in enumerate(series.session_ids):
            frame = await asyncio.to_thread(assembled.frame, plane)
            indices.append(await self._engine.submit(session_id, frame, block=True))
        cycle = assembled.cycle
        if len(series.time_stamps) < MAX_TIME_STAMPS and not (cycle and cycle.closed):
            series.time_stamps.append(assembled.head.time_stamp)
            if len(series.time_stamps) == 2:
                await self._learn_frame_time(series)
        return StoredFrame(series, indices, assembled.head, assembled.stamp, cycle)

    async def close(self, error: str | None = None) -> None:
        """`error` is why the stream broke off. Time stamps are coarse, so the frame time is settled from all."""
        with suppress(RefusalError):
            await self._feeder.end("failed" if error else "done", error)
            for series in self._series.values():
                await self._learn_frame_time(series)

    async def _begin(self, first: AssembledFrame, protocol: ScanProtocol, choices: Choices) -> StreamedSeries:
        key, grid, geometry = first.key.series, first.grid, first.geometry
        if first.cycle and first.cycle.closed and first.cycle.rr_seconds:
            geometry = replace(geometry, frame_seconds=first.cycle.rr_seconds / first.cycle.phases)
        if len(self.ids) + grid.planes > MAX_SERIES:
            raise InvalidInputError("idx", f"at most {MAX_SERIES} planes × contrasts × sets", "more")
        start = first_slice(key, grid, self._encodings.setdefault(key.encoding, len(self._encodings)))
        series, settings = StreamedSeries(len(self._series), grid, protocol, geometry, start), choices.settings(grid)
        geometries = [geometry]
        if grid.plane_of:
            geometries = plane_geometries(geometry, grid.plane_of, grid.planes, image_axes(protocol, first.head)[2])
        if not self.ids:
            await self._feeder.note(reading=dict(choices.reading), solver=dict(choices.solver))
        counters = key.label({axis for axis, value in key._asdict().items() if value})
        for plane, placed in enumerate(geometries):
            label = ", ".join(filter(None, (counters, grid.plane_of and f"plane {plane}")))
            fields = {
                "slice": start + plane,
                "contrast": key.contrast,
                "set": key.set,
                "plane_of": grid.plane_of if start == 0 else None,  # The planes of several slabs make no one volume.
                "interpolated": grid.interpolated,
                "crop": grid.crop,
                "cycle": first.cycle,
                "max_lag_seconds": choices.max_lag_seconds,
            }
            name = f"{choices.name} ({label})" if label else choices.name
            series.session_ids.append(await self._feeder.open(Source(name, settings, placed, fields)))
            self.ids.append(series.session_ids[-1])
        return series

    async def _learn_frame_time(self, series: StreamedSeries) -> None:
        seconds = frame_seconds(series.protocol, series.time_stamps)
        if seconds and seconds != series.geometry.frame_seconds:
            series.geometry = replace(series.geometry, frame_seconds=seconds)
            for session_id in series.session_ids:
                geometry = replace(self._engine.session(session_id).geometry, frame_seconds=seconds)
                await self._engine.update_geometry(session_id, geometry)
