"""One scan on a live link: messages in, stored frames out."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sblmri import InvalidInputError, SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.header import parse_header
from sblmri.io.mrd.wire import Kind
from sblmri.raw.assembler import Assembler
from sblmri.raw.boundaries import Boundaries
from sblmri.raw.protocol import ScanProtocol
from sblmri.raw.readout import FrameKey, Readout, Role, SeriesKey
from sblmri.raw.spokes import SpokeCounter, number_spoke
from sblmri_service.engine import Engine
from sblmri_service.scanner.choices import Choices
from sblmri_service.scanner.sessions import ScanSessions, StoredFrame

logger = logging.getLogger(__name__)

QUIET_SECONDS = 0.1
"""Longer than the wait between two readouts of a dynamic scan."""

CUT_SHORT = "The MRD stream broke off, so this frame may lack some of its lines."
SENT_BEFORE = "More lines came for a frame that had seemed complete. This frame holds only those that came late."


class ScanReceiver:
    """The config may come before or after the header, so assembly begins with the first acquisition."""

    def __init__(self, engine: Engine, on_stored: Callable[[StoredFrame], None]) -> None:
        self.choices = Choices()
        self.readouts = 0
        self._sessions = ScanSessions(engine)
        self._on_stored = on_stored
        self._protocol: ScanProtocol | None = None
        self._spokes = SpokeCounter()
        self._assembler: Assembler | None = None
        self._boundaries: Boundaries | None = None
        self._due: list[FrameKey] = []
        self._latest: dict[SeriesKey, FrameKey] = {}
        self._has_images = False
        self._last_line_time = 0.0

    @property
    def session_ids(self) -> list[str]:
        return self._sessions.ids

    @property
    def bytes_held(self) -> int:
        return self._assembler.bytes_held if self._assembler else 0

    @property
    def pause_time(self) -> float | None:
        """When to call `pause` if no image line comes first, by the monotonic clock. None if no frame waits for it."""
        return self._last_line_time + QUIET_SECONDS if self._boundaries and self._boundaries.ripe else None

    async def take(self, kind: Kind, content: Any) -> None:
        if kind == Kind.ACQUISITION:
            with _asking_for_settings():
                self._add(content)
            await self._store_due()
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
        if self._boundaries:
            self._due += self._boundaries.release_ripe()
            await self._store_due()

    async def finish(self) -> None:
        """The sender has closed the scan."""
        if self._boundaries:
            self._due += self._boundaries.release_rest()
            await self._store_due()
        await self._sessions.close()
        if self._assembler and self.session_ids and (lines := self._assembler.calibration.lines_pending):
            logger.warning("MRD calibration lines came after their last frame", extra={"lines": lines})
        if self._has_images and not self.session_ids:
            raise InvalidInputError("message id", "acquisitions (1008), which are raw data", "only images (1022)")

    async def salvage(self) -> None:
        """Store every frame that can still be made, after the stream broke or was refused."""
        if self._boundaries is None:
            return
        self._due += self._boundaries.release_ripe()
        whole = set(self._due)
        for key in self._due + self._boundaries.release_rest():
            try:
                await self._store(key, *(() if key in whole else (CUT_SHORT,)))
            except SblmriError as error:
                logger.warning("MRD frame lost", extra={"reason": str(error)})

    def _add(self, readout: Readout) -> None:
        if self._protocol is None:
            raise InvalidInputError("header", "the XML header (message 3) before any acquisition", "none")
        if self._assembler is None or self._boundaries is None:
            self._assembler = Assembler(self._protocol, ReadOptions(**self.choices.reading))
            self._boundaries = Boundaries(self._assembler)
        self.readouts += 1
        if (head := readout.head).role is Role.IMAGE and not self._assembler.is_cartesian(head):
            number_spoke(head, self._spokes.count(head), self._assembler.options.spokes_per_frame)
        self._assembler.add(readout)
        if head.role is Role.IMAGE:
            self._due += self._boundaries.after(head)
            self._last_line_time = time.monotonic()

    async def _store_due(self) -> None:
        while self._due:
            await self._store(self._due.pop(0))

    async def _store(self, key: FrameKey, *warnings: str) -> None:
        assert self._assembler is not None
        if key.series in self._latest and key <= self._latest[key.series]:
            warnings += (SENT_BEFORE,)
        self._latest[key.series] = max(key, self._latest.get(key.series, key))
        with _asking_for_settings():
            assembled = await asyncio.to_thread(self._assembler.complete, key, *warnings)
        self._on_stored(await self._sessions.store(assembled, self._assembler.protocol, self.choices))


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
