"""The one way in which series of frames become the sessions of a scan."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, Self

from sblmri import Frame, InvalidInputError, Settings
from sblmri.data.file_errors import FileError
from sblmri.data.geometry import Geometry
from sblmri.data.series import MeasuredSeries
from sblmri.solvers.refine import can_refine
from sblmri_service.errors import ConflictError
from sblmri_service.feeding.origin import Origin, Status
from sblmri_service.feeding.threads import in_own_thread
from sblmri_service.store.records import JobKind

MOST_SIDE_BY_SIDE = 16
MOST_LATE_SECONDS = 0.25
"""A paced frame that is this late has its time made up. A longer stall is not."""

SESSION_FIELDS = ("slice", "contrast", "set", "plane_of", "interpolated", "crop", "cycle")
"""What a file's series and a stored session both say of themselves, besides their settings and geometry."""


class Session(Protocol):
    @property
    def id(self) -> str: ...


class Destination(Protocol):
    """The engine, or a client's way to a server's."""

    async def create_session(self, settings: Settings, name: str, geometry: Geometry, **fields: Any) -> Session: ...
    async def submit(self, session_id: str, frame: Frame, index: int | None = None, *, block: bool = False) -> int: ...
    async def wait_for_result(self, session_id: str, index: int) -> object: ...
    async def start_job(self, session_id: str, kind: JobKind, **options: Any) -> object: ...
    async def note_scan(self, scan_id: str, origin: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class Source:
    """What becomes one session. `fields` are the keywords of `create_session`, such as its slice.

    `frames(start)` gives the frames from that index on, and may block. A source that is still growing has
    `awaiting(index)`, which returns when that frame can be read, or False when it never will be.
    With an `interval`, frames are fed that many seconds apart or more.
    """

    name: str
    settings: Settings
    geometry: Geometry
    fields: Mapping[str, Any] = field(default_factory=dict)
    frames: Callable[[int], Iterator[Frame]] = lambda start: iter(())
    count: int | None = None
    awaiting: Callable[[int], Awaitable[bool]] | None = None
    interval: float = 0

    @classmethod
    def of(cls, series: MeasuredSeries, name: str, options: Mapping[str, Any], most: int | None = None) -> Self:
        """A file's series, under the solver's `options`, or its `most` first frames."""
        return cls(
            ", ".join(filter(None, (name, series.label))),
            series.settings(options),
            series.geometry,
            session_fields(series),
            partial(_frames_with_doubts, series, most),
            series.count and min(series.count, most or series.count),
        )


def session_fields(series: object) -> dict[str, Any]:
    return {name: getattr(series, name) for name in SESSION_FIELDS}


def place_of(fields: Mapping[str, Any]) -> tuple[int, ...]:
    return tuple(fields.get(name, 0) for name in ("slice", "contrast", "set"))


class Feeder:
    """Makes one scan, which takes its id from its first session, and keeps the scan's `origin` up to date.

    To go on with a scan that was begun, give its id, and by `place_of` each session's id and count of frames.
    """

    def __init__(
        self,
        destination: Destination,
        origin: Origin,
        scan: str | None = None,
        stored: Mapping[tuple[int, ...], tuple[str, int]] | None = None,
    ) -> None:
        self.origin = origin
        self.scan = scan
        self.sessions: dict[tuple[int, ...], str] = {}
        self.begun = asyncio.Event()
        """Set once the scan exists."""
        self._destination = destination
        self._stored = stored or {}
        self._reading = asyncio.Lock()  # The series of one file may share a reader.
        self._opening = asyncio.Lock()
        self._noting = asyncio.Lock()

    async def open(self, source: Source) -> str:
        """The id of a new session for the source. No frame is stored before the scan's origin is."""
        async with self._opening:
            described = source.settings, source.name, source.geometry
            session = await self._destination.create_session(*described, scan=self.scan, **source.fields)
            self.sessions[place_of(source.fields)] = session.id
            if self.scan is None:
                self.scan = session.id
                await self.note()
        self.begun.set()
        return session.id

    async def feed(self, sources: Sequence[Source], width: int = MOST_SIDE_BY_SIDE) -> None:
        """Feed every source to its end, `width` of them side by side. The first failure ends all."""
        counts = [source.count for source in sources if source.count is not None]
        whole = {
            "expected_sessions": len(sources),
            "expected_frames": sum(counts) if len(counts) == len(sources) else None,
        }
        unsaid = {name: count for name, count in whole.items() if getattr(self.origin, name) is None}
        self.origin = self.origin.model_copy(update=unsaid)
        waiting = iter(sources)

        async def feed_in_turn(is_first: bool) -> None:
            if not is_first and self.scan is None:
                await self.begun.wait()
            for source in waiting:
                await self._feed(source)

        try:
            async with asyncio.TaskGroup() as group:
                for number in range(min(width, len(sources))):
                    group.create_task(feed_in_turn(number == 0))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def note(self, **changes: Any) -> None:
        """Change the origin, and store it."""
        self.origin = self.origin.model_copy(update=changes)
        async with self._noting:
            if self.scan is not None:
                await self._destination.note_scan(self.scan, self.origin.model_dump(mode="json"))

    async def end(self, status: Status, error: str | None = None) -> None:
        await self.note(status=status, error=error)

    async def _feed(self, source: Source) -> None:
        """Each frame is read while the one before is solved, and fed only then, so that no queue builds up.

        A session with `max_lag_seconds` looks after its own queue, so after the first its frames do not wait.
        """
        session, stored = self._stored.get(place_of(source.fields), (None, 0))
        # The last stored frame goes again, which the engine refuses unless the source still reads the same.
        index, due = max(stored - 1, 0), time.monotonic()
        frames = iter(()) if stored == source.count else await self._read(partial(source.frames, index))
        frame = await self._next(source, frames, index)
        if frame is None and not stored:
            raise InvalidInputError("frames", "at least one frame", "none")
        session = session or await self.open(source)
        while frame is not None:
            try:
                await self._destination.submit(session, frame, index, block=True)
            except ConflictError:
                raise FileError(f"{source.name}: the session holds another frame {index} than its source") from None
            index += 1
            frame = await self._next(source, frames, index)
            if index == 1 or not source.fields.get("max_lag_seconds"):
                await self._destination.wait_for_result(session, index - 1)
            now = time.monotonic()
            due = due + source.interval if due + source.interval > now - MOST_LATE_SECONDS else now
            await asyncio.sleep(max(0, due - now))
        await self._start_jobs(source, session, max(index, stored))

    async def _start_jobs(self, source: Source, session: str, frames: int) -> None:
        """A retrospectively gated cine is always refined, since only that solves it as a cycle."""
        cycle = source.fields.get("cycle")
        if (self.origin.refine or (cycle and cycle.closed)) and can_refine(source.settings) and frames > 1:
            await self._destination.start_job(session, "refined")
        drawing = {"draws": self.origin.draws, "seed": self.origin.seed}
        if self.origin.phases and not cycle:
            await self._destination.start_job(session, "beat", phases=self.origin.phases, **drawing)
        elif self.origin.draws:
            await self._destination.start_job(session, "draws", **drawing)

    async def _next(self, source: Source, frames: Iterator[Frame], index: int) -> Frame | None:
        if source.awaiting and not await source.awaiting(index):
            return None
        frame: Frame | None = await self._read(partial(next, frames, None))
        return frame

    async def _read(self, step: Callable[[], Any]) -> Any:
        async with self._reading:
            return await in_own_thread(step)


def _frames_with_doubts(series: MeasuredSeries, most: int | None, start: int) -> Iterator[Frame]:
    """What may be wrong in the reading stays with the session, as warnings of its first frame."""
    for index, frame in itertools.islice(enumerate(series.frames()), start, most):
        yield frame if index else replace(frame, warnings=(*series.doubts, *frame.warnings))
