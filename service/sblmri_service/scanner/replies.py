"""What goes back to a client: images in the order of their frames, then perhaps an error, then the close."""

import asyncio
import io
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sblmri.data.cycle import Cycle, Heartbeat
from sblmri.data.geometry import Geometry
from sblmri.io.finishing import finished, finished_geometry
from sblmri.io.mrd.images import make_image
from sblmri.io.mrd.library import ismrmrd
from sblmri.raw.geometry import image_axes
from sblmri.raw.grid import Grid
from sblmri.raw.timing import ticks
from sblmri_service.engine import Engine
from sblmri_service.errors import ConflictError, NotFoundError, StorageFullError, TooLargeError
from sblmri_service.scanner.choices import Choices, Output
from sblmri_service.scanner.integers import CLIPPED, IntegerScale
from sblmri_service.scanner.sessions import StoredFrame, StreamedSeries
from sblmri_service.store.records import FrameResult, Job, JobKind

MAX_ERROR_CHARACTERS = 1000
MAX_WARNINGS = 16
MASK_SERIES = 10_000
"""Masks leave before it is known how many series there are, so they are numbered from here."""

REFINED = {"SblmriRefined": 1, "SequenceDescriptionAdditional": "refined"}
BEAT = {"SblmriBeat": 1, "SequenceDescriptionAdditional": "beat"}
MASK = {"SblmriMask": 1, "SequenceDescriptionAdditional": "mask"}
NO_CYCLE = "The phases were solved one after another, and not as a cycle: {}"
REFUSALS = (ConflictError, NotFoundError, StorageFullError)


def last_words(error: str | None) -> bytes:
    """The close message, after the text of a fatal error if there is one."""
    buffer = io.BytesIO()
    with ismrmrd.ProtocolSerializer(buffer) as serializer:
        if error is not None:
            serializer.serialize(_error_text(error))
    return buffer.getvalue()


@dataclass(frozen=True)
class _Kind:
    """Which of a session's series an image is from, the number that it goes back under, and what it says of that."""

    number: int
    job: JobKind | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


class _NoImageError(Exception):
    """Its text goes back in an image's place."""


class Replies:
    """The images of one scan, each as a whole message. A volume goes back as one image, of all its planes."""

    def __init__(self, engine: Engine, output: Output) -> None:
        self._engine, self._output = engine, output
        self._integers = IntegerScale()

    async def live(self, stored: StoredFrame) -> bytes:
        """A frame's image once it is solved, or a text that says why there is none."""
        return await self._reply(stored, _Kind(stored.series.number))

    async def cine(self, phases: Sequence[StoredFrame]) -> AsyncIterator[bytes]:
        """A gated cine, solved as a cycle. If that fails, the images are those solved one after another."""
        series = phases[0].series
        kind = _Kind(series.number, "refined", REFINED)
        try:
            await self._done(series, "refined")
        except _NoImageError as error:
            kind = _Kind(series.number, warnings=(NO_CYCLE.format(error),))
        for stored in phases:
            yield await self._reply(stored, kind)

    async def further(self, frames: Sequence[StoredFrame], choices: Choices, first: int) -> AsyncIterator[bytes]:
        """The refined series and the clean beats that were asked for. `first` is the number of the live series."""
        by_series: dict[int, list[StoredFrame]] = {}
        for stored in frames:
            by_series.setdefault(stored.series.number, []).append(stored)
        jobs: dict[JobKind, dict[str, int]] = {"refined": {}} if choices.refine else {}
        jobs |= {"beat": {"phases": choices.phases}} if choices.phases else {}
        for rank, (job, options) in enumerate(jobs.items(), 1):
            for number, members in by_series.items():
                try:
                    done = await self._done(members[0].series, job, **options)
                except _NoImageError as error:
                    yield _message(_error_text(str(error)))
                    continue
                kind = _Kind(rank * first + number, job, BEAT if job == "beat" else REFINED)
                for stored in _phases_of(members, done) if job == "beat" else members:
                    yield await self._reply(stored, kind)

    async def mask(self, stored: StoredFrame) -> bytes:
        """The hook's mask of a frame, with its numbers, once it has run. Empty if it made none."""
        engine, places = self._engine, list(zip(stored.series.session_ids, stored.indices, strict=True))
        try:
            results = [await engine.wait_for_hook(*place) for place in places]
            if not all(result.hook and result.hook.has_mask for result in results):
                return b""
            masks = [await engine.array(*place, "mask") for place in places]
        except REFUSALS:
            return b""
        pixels = _stacked(stored, [_finished_mask(mask, stored.series.grid) for mask in masks]).astype(np.uint16)
        image = _image(stored, pixels, MASK_SERIES + stored.series.number)
        window = {"WindowCenter": (top := max(1, int(pixels.max()))) / 2, "WindowWidth": top}
        image.meta = _hook_attributes(results) | image.meta | MASK | window
        return _message(image)

    async def _done(self, series: StreamedSeries, job: JobKind, **options: int) -> Job:
        """Have a job done on every plane, and return the middle one's."""
        what = f"the {'clean beat' if job == 'beat' else 'refinement'} of series {series.number}"
        try:
            for session_id in series.session_ids:
                await self._engine.start_job(session_id, job, **options)
            ends = [await self._engine.wait_for_job(session_id, job) for session_id in series.session_ids]
        except (*REFUSALS, TooLargeError) as error:
            raise _NoImageError(f"{what} was refused: {error}") from None
        if unfinished := next((end for end in ends if end.status != "done"), None):
            reason = f"failed: {unfinished.error}" if unfinished.error else "was stopped"
            raise _NoImageError(f"{what} {reason}")
        return ends[len(ends) // 2]

    async def _reply(self, stored: StoredFrame, kind: _Kind) -> bytes:
        results, planes = [], []
        try:
            for session_id, index in zip(stored.series.session_ids, stored.indices, strict=True):
                results.append(result := await self._result(session_id, index, kind.job))
                if result.status != "done":
                    return _message(_error_text(f"frame {index} of session {session_id} failed: {result.error}"))
                planes.append(await self._engine.array(session_id, index, "image", job=kind.job))
        except REFUSALS as error:
            return _message(_error_text(str(error)))
        return await asyncio.to_thread(self._serialized, stored, planes, results, kind)

    async def _result(self, session_id: str, index: int, job: JobKind | None) -> FrameResult:
        if job:
            return await self._engine.result(session_id, index, job=job)
        if self._engine.config.hook:
            return await self._engine.wait_for_hook(session_id, index, promptly=True)
        return await self._engine.wait_for_result(session_id, index)

    def _serialized(
        self, stored: StoredFrame, planes: list[np.ndarray], results: list[FrameResult], kind: _Kind
    ) -> bytes:
        grid, attributes = stored.series.grid, kind.attributes
        warnings = list(dict.fromkeys([*kind.warnings, *(text for each in results for text in each.warnings)]))
        pixels = _stacked(stored, [finished(plane, grid.interpolated, grid.crop) for plane in planes])
        pixels = pixels.astype(np.complex64) if self._output == "complex" else abs(pixels).astype(np.float32)
        if self._output in ("int16", "uint16"):
            pixels, window, clipped = self._integers.apply(pixels, self._output)
            attributes, warnings = attributes | window, [CLIPPED] * int(clipped) + warnings
        image = _image(stored, pixels, kind.number)
        image.meta = _hook_attributes(results) | image.meta | attributes
        if (error := _estimated_nmse(planes, results)) is not None:
            image.meta["SblmriEstimatedNmse"] = error
        if any(result.provisional for result in results):
            image.meta["SblmriProvisional"] = 1
        if warnings:
            image.meta["SblmriWarnings"] = warnings[:MAX_WARNINGS]
        return _message(image)


def _phases_of(frames: Sequence[StoredFrame], beat: Job) -> Iterator[StoredFrame]:
    """A clean beat's images, described like the frames of a gated cine that began with its first normal beat."""
    report = beat.report
    beats = [Heartbeat(b["start_seconds"], b["rr_seconds"], b["reason"] or None) for b in report["beats"]]
    cycle = Cycle(report["phases"], report["mean_rr_seconds"], tuple(beats))
    first = frames[next(each["first_frame"] for each in report["beats"] if each["used"])]
    start = next(each.start_seconds for each in beats if not each.rejected)
    for phase in range(cycle.phases):
        trigger, origin = phase / cycle.phases * report["mean_rr_seconds"], frames[0].stamp.time_seconds
        stamp = replace(first.stamp, time_seconds=origin and origin + start + trigger, trigger_seconds=trigger)
        head = replace(first.head, repetition=0, phase=phase)
        yield replace(first, indices=[phase] * len(first.indices), head=head, stamp=stamp, cycle=cycle)


def _finished_mask(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """At the image's size. Labels cannot be interpolated, so each pixel takes the nearest."""
    for axis, (old, new) in enumerate(zip(mask.shape, grid.interpolated or (), strict=False)):
        mask = mask.take(((np.arange(new) - new // 2) * old + new // 2) // new + old // 2, axis, mode="wrap")
    return finished(mask, None, grid.crop)


def _stacked(stored: StoredFrame, planes: list[np.ndarray]) -> np.ndarray:
    return np.stack(planes, -1 if stored.series.grid.plane_of == "x" else 0)


def _image(stored: StoredFrame, pixels: np.ndarray, number: int) -> Any:
    """With the frame's own counters, place and times."""
    head, stamp, cycle, geometry = stored.head, stored.stamp, stored.cycle, _finished_geometry(stored)
    along_z = tuple(image_axes(stored.series.protocol, head)[2].tolist())
    image = make_image(pixels, geometry, head.original, stored.indices[0], number, along_z)
    image.slice, image.repetition, image.phase = head.slice % 2**16, head.repetition % 2**16, head.phase
    image.meta |= {"SblmriSession": stored.series.session_ids[0], "SblmriFrame": stored.indices[0]}
    if stamp.trigger_seconds is not None:
        image.meta["TriggerTime"] = _milliseconds(stamp.trigger_seconds)
    if cycle and cycle.rr_seconds:
        image.meta |= {"CardiacNumberOfImages": cycle.phases, "NominalInterval": _milliseconds(cycle.rr_seconds)}
    if cycle and cycle.rr_seconds and cycle.closed:
        # A phase is made of many beats, so no readout's stamps are its own.
        image.position = stamp.position_mm or image.position
        image.acquisition_time_stamp = ticks(stamp.time_seconds or 0) % 2**32
        image.physiology_time_stamp[0] = ticks(stamp.trigger_seconds or 0)
        image.meta |= {"SblmriBeatsUsed": cycle.beats_used, "SblmriBeatsRejected": cycle.beats_rejected}
        image.meta["FrameTime"] = _milliseconds(cycle.rr_seconds / cycle.phases)
    return image


def _milliseconds(seconds: float) -> float:
    return round(1000 * seconds, 3)


def _hook_attributes(results: list[FrameResult]) -> dict[str, Any]:
    """The hook's numbers under their own names, one for each plane, and how far it has got."""
    hooks = [result.hook for result in results if result.hook]
    if not hooks:
        return {}
    if undone := next((hook for hook in hooks if hook.status != "done"), None):
        return {"SblmriHook": _printable(": ".join(filter(None, (undone.status, undone.error))))}
    numbers = {name: [hook.numbers.get(name) for hook in hooks] for each in hooks for name in each.numbers}
    named = {name: [np.nan if n is None else n for n in values] for name, values in numbers.items()}
    return named | {"SblmriHook": "done"}


def _printable(text: str) -> str:
    """XML cannot hold control characters."""
    return "".join(character if character.isprintable() else " " for character in text[:MAX_ERROR_CHARACTERS])


def _finished_geometry(stored: StoredFrame) -> Geometry:
    grid, geometry = stored.series.grid, stored.stamp.placed(stored.series.geometry)
    if grid.z and geometry.slice_thickness_mm:
        geometry = replace(
            geometry, slice_thickness_mm=geometry.slice_thickness_mm * grid.z.solved / grid.z.interpolated
        )
    return finished_geometry(geometry, (grid.y.solved, grid.x.solved), (grid.y.interpolated, grid.x.interpolated))


def _estimated_nmse(planes: list[np.ndarray], results: list[FrameResult]) -> float | None:
    """Planes count by their energy."""
    errors = [result.estimated_nmse for result in results if result.estimated_nmse is not None]
    if len(errors) < len(planes) or len(planes) == 1:
        return errors[0] if len(planes) == len(errors) else None
    energies = [np.square(abs(plane), dtype=float).sum() for plane in planes]
    return float(np.average(errors, weights=energies if any(energies) else None))


def _error_text(error: str) -> str:
    """python-ismrmrd-server begins a text with its level, and Gadgetron's client prints it with no line end."""
    return f"ERROR {error[:MAX_ERROR_CHARACTERS]}\n".encode(errors="replace").decode()


def _message(content: Any) -> bytes:
    """The serializer flushes only on close, so each message is built whole in memory and then written."""
    buffer = io.BytesIO()
    ismrmrd.ProtocolSerializer(buffer).serialize(content)
    return buffer.getvalue()
