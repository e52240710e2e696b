"""One scan on a live link: messages in, stored frames out."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sblmri import InvalidInputError, SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.io.mrd.header import parse_header
from sblmri.io.mrd.wire import Kind
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import Readout, Role
from sblmri.raw.stream import LiveScan
from sblmri_service.engine import Engine
from sblmri_service.scanner.choices import Choices
from sblmri_service.scanner.sessions import ScanSessions, StoredFrame

logger = logging.getLogger(__name__)


class ScanReceiver:
    """The config may come before or after the header, so assembly begins with the first acquisition."""

    def __init__(self, engine: Engine, on_stored: Callable[[StoredFrame], None]) -> None:
        self.choices = Choices.defaults(engine.config.mrd_config)
        self.readouts = 0
        self._sessions = ScanSessions(engine)
        self._on_stored = on_stored
        self._protocol: ScanProtocol | None = None
        self._scan: LiveScan | None = None
        self._has_images = False
        self._last_line_time: float | None = None

    @property
    def session_ids(self) -> list[str]:
        return self._sessions.ids

    @property
    def series(self) -> int:
        return len(self._sessions)

    @property
    def bytes_held(self) -> int:
        return self._scan.bytes_held if self._scan else 0

    @property
    def pause_time(self) -> float | None:
        """When to call `pause` if no image line comes first, by the monotonic clock. None if no frame waits for it."""
        quiet = self._scan and self._scan.quiet_seconds
        return self._last_line_time + quiet if quiet and self._last_line_time else None

    async def take(self, kind: Kind, content: Any) -> None:
        if kind == Kind.ACQUISITION:
            await self._add(content)
        elif kind == Kind.HEADER:
            if self._protocol is not None:
                raise InvalidInputError("header", "one for each connection", "a second")
            self._protocol = await asyncio.to_thread(parse_header, content)
        elif kind == Kind.IMAGE:
            self._has_images = True
        elif kind == Kind.TEXT and not self.readouts:
            self.choices = self.choices.with_text(content)
        elif kind in (Kind.CONFIG_NAME, Kind.CONFIG_TEXT):
            if self.readouts:
                raise InvalidInputError("config", "one before the acquisitions", "one after them")
            choose = self.choices.with_config_name if kind == Kind.CONFIG_NAME else self.choices.with_config_text
            self.choices = choose(content)

    async def pause(self) -> None:
        """The sender has gone quiet, so the frames that looked complete are."""
        self._last_line_time = None
        if self._scan:
            self._scan.pause()
            await self._store_due(self._scan)

    async def finish(self) -> None:
        """The sender has closed the scan."""
        if self._scan:
            self._scan.end()
            await self._store_due(self._scan)
        await self._sessions.close()
        if self._scan and self.session_ids and (lines := self._scan.assembler.calibration.lines_pending):
            logger.warning("MRD calibration lines came after their last frame", extra={"lines": lines})
        if self._has_images and not self.session_ids:
            raise InvalidInputError("message id", "acquisitions (1008), which are raw data", "only images (1022)")

    async def salvage(self, reason: str) -> None:
        """Store every frame that can still be made, after the stream broke or was refused."""
        if self._scan is None:
            return
        self._scan.end(broken=True)
        while self._scan.is_due:
            try:
                await self._store_due(self._scan)
            except SblmriError as error:
                logger.warning("MRD frame lost", extra={"reason": str(error)})
        await self._sessions.close(reason)

    async def _add(self, readout: Readout) -> None:
        if self._protocol is None:
            raise InvalidInputError("header", "the XML header (message 3) before any acquisition", "none")
        self._scan = self._scan or LiveScan(self._protocol, self.choices.read_options)
        self.readouts += 1
        with _asking_for_settings():
            self._scan.add(readout)
        if readout.head.role is Role.IMAGE:
            self._last_line_time = time.monotonic()
        await self._store_due(self._scan)

    async def _store_due(self, scan: LiveScan) -> None:
        while scan.is_due:
            with _asking_for_settings():
                assembled = await asyncio.to_thread(scan.next_frame)
            if assembled:
                self._on_stored(await self._sessions.store(assembled, scan.assembler.protocol, self.choices))


@contextmanager
def _asking_for_settings() -> Iterator[None]:
    """A question about the data, put in terms of the config and not of flags."""
    try:
        yield
    except AmbiguousFileError as error:
        if error.option == "fov_mm":
            raise InvalidInputError("header", f"fieldOfView_mm, since {error.found}", "none") from None
        if error.option == "trajectory" and not error.choices:
            raise InvalidInputError("trajectory", "(kx, ky) with each readout", f"none: {error.found}") from None
        choices = f" ({' or '.join(error.choices)})" if error.choices else ""
        raise InvalidInputError(
            error.option, f"this setting in the JSON config{choices}, since {error.found}", "none"
        ) from None
