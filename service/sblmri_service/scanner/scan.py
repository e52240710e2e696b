"""One scan on a live link: messages in, stored frames out."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sblmri import InvalidInputError, SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.io.mrd.wire import Kind
from sblmri.raw.assembler import AssembledFrame, Assembler
from sblmri.raw.boundaries import Boundaries
from sblmri.raw.grid import Grid
from sblmri.raw.header import parse_header
from sblmri.raw.readout import FrameKey, Readout, SeriesKey, is_image_line
from sblmri_service.engine import Engine
from sblmri_service.scanner.choices import Choices

logger = logging.getLogger(__name__)

QUIET_SECONDS = 0.1
"""Longer than the wait between two readouts of a dynamic scan."""

CUT_SHORT = "The MRD stream broke off, so this frame may lack some of its lines."
SENT_BEFORE = "More lines came for a frame that had seemed complete. This frame holds only those that came late."


@dataclass(frozen=True, slots=True)
class StoredFrame:
    """What is needed to return a frame's image. `series` numbers the scan's sessions from 0."""

    session_id: str
    index: int
    series: int
    grid: Grid
    head: Any


class Scan:
    """Each slice, contrast and set becomes a session when its first frame is complete."""

    def __init__(self, engine: Engine, on_stored: Callable[[StoredFrame], None]) -> None:
        self.choices = Choices()
        self.readouts = 0
        self.sessions: dict[SeriesKey, tuple[int, str]] = {}
        self._engine = engine
        self._on_stored = on_stored
        self._assembler: Assembler | None = None
        self._boundaries: Boundaries | None = None
        self._due: list[FrameKey] = []
        self._latest: dict[SeriesKey, FrameKey] = {}
        self._has_images = False
        self._last_line_time = 0.0

    @property
    def bytes_held(self) -> int:
        return self._assembler.bytes_held if self._assembler else 0

    @property
    def pause_time(self) -> float | None:
        """When to call `pause` if no image line comes first, by the monotonic clock. None if no frame waits for it."""
        return self._last_line_time + QUIET_SECONDS if self._boundaries and self._boundaries.ripe else None

    async def take(self, kind: Kind, content: Any) -> None:
        if kind == Kind.ACQUISITION:
            self._add(content)
            await self._store_due()
        elif kind == Kind.HEADER:
            if self._assembler is not None:
                raise InvalidInputError("header", "one for each connection", "a second")
            header = await asyncio.to_thread(parse_header, content)
            header.encoding(0)
            self._assembler = Assembler(header)
            self._boundaries = Boundaries(self._assembler)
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
        if self._has_images and not self.sessions:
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
        if self._assembler is None or self._boundaries is None:
            raise InvalidInputError("header", "the XML header (message 3) before any acquisition", "none")
        self.readouts += 1
        self._assembler.add(readout)
        if is_image_line(readout.head):
            self._due += self._boundaries.after(readout.head)
            self._last_line_time = time.monotonic()

    async def _store_due(self) -> None:
        while self._due:
            await self._store(self._due.pop(0))

    async def _store(self, key: FrameKey, *warnings: str) -> None:
        assert self._assembler is not None
        if key.series in self._latest and key <= self._latest[key.series]:
            warnings += (SENT_BEFORE,)
        self._latest[key.series] = max(key, self._latest.get(key.series, key))
        self._assembler.trajectory_units = self.choices.trajectory_units
        try:
            assembled = await asyncio.to_thread(self._assembler.complete, key, *warnings)
        except AmbiguousFileError as error:
            expected = f"this setting in the JSON config ({' or '.join(error.choices)}), since {error.found}"
            raise InvalidInputError(error.option, expected, "none") from None
        if key.series not in self.sessions:
            self.sessions[key.series] = len(self.sessions), await self._create_session(assembled)
        series, session_id = self.sessions[key.series]
        index = await self._engine.submit(session_id, assembled.frame, block=True)
        self._on_stored(StoredFrame(session_id, index, series, assembled.grid, assembled.head))

    async def _create_session(self, first: AssembledFrame) -> str:
        key = first.key.series
        label = key.label({axis for axis, value in key._asdict().items() if value})
        name = f"{self.choices.name} ({label})" if label else self.choices.name
        return (await self._engine.create_session(self.choices.settings(first.grid), name, first.grid.geometry)).id
