"""What goes back to a client: images in the order of their frames, then perhaps an error, then the close."""

import asyncio
import io
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sblmri.data.geometry import Geometry
from sblmri.io.finishing import finished, finished_geometry
from sblmri.io.mrd.images import make_image
from sblmri.io.mrd.library import ismrmrd
from sblmri_service.engine import Engine
from sblmri_service.errors import ConflictError, NotFoundError, StorageFullError
from sblmri_service.scanner.choices import Output
from sblmri_service.scanner.integers import CLIPPED, IntegerScale
from sblmri_service.scanner.sessions import StoredFrame
from sblmri_service.store.records import FrameResult

MAX_ERROR_CHARACTERS = 1000
MAX_WARNINGS = 16


def last_words(error: str | None) -> bytes:
    """The close message, after the text of a fatal error if there is one."""
    buffer = io.BytesIO()
    with ismrmrd.ProtocolSerializer(buffer) as serializer:
        if error is not None:
            serializer.serialize(_error_text(error))
    return buffer.getvalue()


class Replies:
    """The images of one scan. A volume goes back as one image, of all its planes."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._integers = IntegerScale()

    async def live(self, stored: StoredFrame, output: Output) -> bytes:
        """A frame's image once it is solved, or a text that says why there is none."""
        return await self._reply(stored, output, stored.series.number, refined=False)

    async def refined(self, frames: Sequence[StoredFrame], output: Output) -> AsyncIterator[bytes]:
        """Every frame again, series by series. They are numbered on from the live ones."""
        by_series: dict[int, list[StoredFrame]] = {}
        for stored in frames:
            by_series.setdefault(stored.series.number, []).append(stored)
        for session_id in (each for first, *_ in by_series.values() for each in first.series.session_ids):
            await self._engine.refine(session_id)
        for number, members in by_series.items():
            ends = [await self._engine.wait_for_refinement(each) for each in members[0].series.session_ids]
            if unfinished := next((end for end in ends if end.status != "done"), None):
                reason = f"failed: {unfinished.error}" if unfinished.error else "was stopped"
                yield _message(_error_text(f"the refinement of series {number} {reason}"))
                continue
            for stored in members:
                yield await self._reply(stored, output, len(by_series) + number, refined=True)

    async def _reply(self, stored: StoredFrame, output: Output, number: int, *, refined: bool) -> bytes:
        engine, results, planes = self._engine, [], []
        try:
            for session_id, index in zip(stored.series.session_ids, stored.indices, strict=True):
                waiting = (
                    engine.result(session_id, index, refined=True)
                    if refined
                    else engine.wait_for_result(session_id, index)
                )
                results.append(result := await waiting)
                if result.status != "done":
                    return _message(_error_text(f"frame {index} of session {session_id} failed: {result.error}"))
                planes.append(await engine.array(session_id, index, "image", refined=refined))
        except (ConflictError, NotFoundError, StorageFullError) as error:
            return _message(_error_text(str(error)))
        extra = {"SblmriRefined": 1, "SequenceDescriptionAdditional": "refined"} if refined else {}
        return await asyncio.to_thread(self._serialized, stored, planes, results, output, number, extra)

    def _serialized(
        self,
        stored: StoredFrame,
        planes: list[np.ndarray],
        results: list[FrameResult],
        output: Output,
        number: int,
        attributes: dict[str, Any],
    ) -> bytes:
        grid, warnings = stored.series.grid, list(dict.fromkeys(text for each in results for text in each.warnings))
        images = [finished(plane, grid.interpolated, grid.crop) for plane in planes]
        pixels = np.stack(images, -1 if grid.plane_of == "x" else 0)
        pixels = pixels.astype(np.complex64) if output == "complex" else abs(pixels).astype(np.float32)
        if output in ("int16", "uint16"):
            pixels, window, clipped = self._integers.apply(pixels, output)
            attributes, warnings = attributes | window, [CLIPPED] * int(clipped) + warnings
        image = make_image(pixels, _finished_geometry(stored), stored.head.original, stored.indices[0], number)
        image.repetition, image.phase = stored.head.repetition % 2**16, stored.head.phase
        image.meta |= {"SblmriSession": stored.series.session_ids[0], "SblmriFrame": stored.indices[0], **attributes}
        if (error := _estimated_nmse(planes, results)) is not None:
            image.meta["SblmriEstimatedNmse"] = error
        if any(result.provisional for result in results):
            image.meta["SblmriProvisional"] = 1
        if warnings:
            image.meta["SblmriWarnings"] = warnings[:MAX_WARNINGS]
        return _message(image)


def _finished_geometry(stored: StoredFrame) -> Geometry:
    grid, geometry = stored.series.grid, stored.series.geometry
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
