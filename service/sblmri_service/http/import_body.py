"""The body of `POST /v1/scans` when it brings the files itself: as a form, or as one file's bytes."""

import asyncio
from contextlib import aclosing

from fastapi import Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from sblmri import InvalidInputError
from sblmri_service.errors import RefusalError, TooLargeError
from sblmri_service.feeding.uploads import PIECE_BYTES, Upload, Uploads
from sblmri_service.http.bodies import SETTINGS_BYTES, body_chunks

FORM_TYPE = "multipart/form-data"
SIDE_FILES = ("maps", "trajectory")
"""A file that is sent in a part of this name is that option's value."""


async def receive_files(request: Request, uploads: Uploads, upload: Upload) -> dict[str, str]:
    """Write the files to the upload as they come. Returns the options: those of the URL, and then the form's."""
    options = dict(request.query_params)
    kind, parameters = parse_options_header(request.headers.get("content-type"))
    form = _Form(parameters.get(b"boundary", b""), upload, options) if kind.decode("latin-1") == FORM_TYPE else None
    if form is None:
        if not (
            name := options.get("file") or _file_name(request.headers.get("content-disposition")) or options.get("name")
        ):
            raise InvalidInputError("file", "the file's name, as in POST /v1/scans?file=scan.h5", "nothing")
        await asyncio.to_thread(upload.add_file, name)

    def take(piece: bytes) -> None:
        uploads.check_room(upload.size + len(piece), len(piece))
        (form.write if form else upload.append)(piece)

    limit, held = request.app.state.config.max_upload_bytes, bytearray()
    async with aclosing(body_chunks(request, limit, "max_upload_bytes")) as chunks:
        async for chunk in chunks:
            held += chunk
            if len(held) >= PIECE_BYTES:
                await asyncio.to_thread(take, bytes(held))
                held.clear()
    await asyncio.to_thread(take, bytes(held))
    if form and not form.is_whole:
        raise RefusalError("the form ends before its last boundary")
    if not upload.files:
        raise InvalidInputError("file", "a part that holds a file, as curl -F file=@scan.h5 sends it", "none")
    return options


class _Form:
    """A part with a file name goes to the upload, and any other is an option."""

    def __init__(self, boundary: bytes, upload: Upload, options: dict[str, str]) -> None:
        if not 0 < len(boundary) <= 70:
            raise InvalidInputError("Content-Type", "a boundary of 1 to 70 characters", str(len(boundary)))
        self.is_whole = False
        self._upload, self._options = upload, options
        self._header, self._value, self._disposition = b"", b"", b""
        self._option: str | None = None
        self._text, self._text_bytes = b"", 0
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header_field,
                "on_header_value": self._on_header_value,
                "on_header_end": self._on_header_end,
                "on_headers_finished": self._on_headers_finished,
                "on_part_data": self._on_part_data,
                "on_part_end": self._on_part_end,
                "on_end": self._on_end,
            },
        )

    def write(self, piece: bytes) -> None:
        try:
            self._parser.write(piece)
        except FormParserError:
            raise RefusalError(f"the body is not well-formed {FORM_TYPE}") from None

    def _on_header_field(self, data: bytes, start: int, end: int) -> None:
        self._header += data[start:end]

    def _on_header_value(self, data: bytes, start: int, end: int) -> None:
        self._value += data[start:end]

    def _on_header_end(self) -> None:
        if self._header.lower() == b"content-disposition":
            self._disposition = self._value
        self._header = self._value = b""

    def _on_headers_finished(self) -> None:
        part = parse_options_header(self._disposition)[1].get(b"name", b"").decode(errors="replace")
        file, self._disposition = _file_name(self._disposition), b""
        self._option, self._text = part if file is None else None, b""
        if file is None:
            self._count(len(part) + 1)
            return
        self._upload.add_file(file)
        if part in SIDE_FILES:
            self._options[part] = file

    def _on_part_data(self, data: bytes, start: int, end: int) -> None:
        if self._option is None:
            self._upload.append(data[start:end])
        else:
            self._count(end - start)
            self._text += data[start:end]

    def _on_part_end(self) -> None:
        if self._option is not None:
            self._options[self._option] = self._text.decode(errors="replace")

    def _on_end(self) -> None:
        self.is_whole = True

    def _count(self, size: int) -> None:
        self._text_bytes += size
        if self._text_bytes > SETTINGS_BYTES:
            raise TooLargeError(f"body: expected at most {SETTINGS_BYTES} bytes of options beside the files, got more")


def _file_name(disposition: str | bytes | None) -> str | None:
    name = parse_options_header(disposition)[1].get(b"filename")
    return None if name is None else name.decode(errors="replace")
