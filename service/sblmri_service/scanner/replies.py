"""What goes back to a client: images in the order of their frames, then perhaps an error, then the close."""

import asyncio
import io
from typing import Any

from sblmri.io.mrd.images import make_image
from sblmri.raw.grid import fit_middle
from sblmri.raw.library import ismrmrd
from sblmri_service.engine import Engine
from sblmri_service.errors import NotFoundError, StorageFullError
from sblmri_service.scanner.choices import Output
from sblmri_service.scanner.scan import StoredFrame

MAX_ERROR_CHARACTERS = 1000


def last_words(error: str | None) -> bytes:
    """The close message, after the text of a fatal error if there is one."""
    buffer = io.BytesIO()
    with ismrmrd.ProtocolSerializer(buffer) as serializer:
        if error is not None:
            serializer.serialize(_error_text(error))
    return buffer.getvalue()


async def reply_to(stored: StoredFrame, engine: Engine, output: Output) -> bytes:
    """A frame's image once it is solved, or a text that says why there is none."""
    try:
        result = await engine.wait_for_result(stored.session_id, stored.index)
        if result.status != "done":
            return _message(_error_text(f"frame {stored.index} of session {stored.session_id} failed: {result.error}"))
        pixels = await engine.array(stored.session_id, stored.index, "image")
    except (NotFoundError, StorageFullError) as error:
        return _message(_error_text(str(error)))

    def serialized() -> bytes:
        fitted = fit_middle(pixels, stored.grid.image_shape)
        values = fitted.astype(complex) if output == "complex" else abs(fitted)
        image = make_image(values, stored.grid.geometry, stored.index, stored.series, stored.head)
        image.meta |= {"SblmriSession": stored.session_id, "SblmriFrame": stored.index}
        if result.estimated_nmse is not None:
            image.meta["SblmriEstimatedNmse"] = result.estimated_nmse
        if result.warnings:
            image.meta["SblmriWarnings"] = list(result.warnings)
        return _message(image)

    return await asyncio.to_thread(serialized)


def _error_text(error: str) -> str:
    """python-ismrmrd-server begins a text with its level, and Gadgetron's client prints it with no line end."""
    return f"ERROR {error[:MAX_ERROR_CHARACTERS]}\n".encode(errors="replace").decode()


def _message(content: Any) -> bytes:
    """The serializer flushes only on close, so each message is built whole in memory and then written."""
    buffer = io.BytesIO()
    ismrmrd.ProtocolSerializer(buffer).serialize(content)
    return buffer.getvalue()
