"""uvicorn's fast HTTP parser, with the bound on a request's head that it lacks."""

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

LONGEST_HEAD = 2**16


class BoundedProtocol(HttpToolsProtocol):
    """Counts what is read between one sign of progress and the next, which covers the URL, headers and trailers."""

    _unparsed = 0

    def data_received(self, data: bytes) -> None:
        if self._unparsed > LONGEST_HEAD:
            self.send_400_response(f"The request's URL and headers are longer than {LONGEST_HEAD} bytes.")
            return
        self._unparsed += len(data)
        super().data_received(data)

    def on_body(self, body: bytes) -> None:
        self._unparsed = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._unparsed = 0
        super().on_message_complete()
