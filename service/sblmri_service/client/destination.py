"""A server as the destination of a feeder that runs in this process."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sblmri import Frame, Settings
from sblmri.data.geometry import Geometry
from sblmri_service.client.client import Client
from sblmri_service.client.session import Session
from sblmri_service.feeding.origin import Declaration
from sblmri_service.feeding.threads import in_own_thread
from sblmri_service.store.records import JobKind


class RemoteDestination:
    """`on_session` hears of each new session, and `on_stored` of each frame, in the thread that sent it."""

    def __init__(
        self,
        client: Client,
        on_session: Callable[[Session], None] = lambda session: None,
        on_stored: Callable[[Session, int], None] = lambda session, index: None,
    ) -> None:
        self.sessions: dict[str, Session] = {}
        self._client, self._on_session, self._on_stored = client, on_session, on_stored

    async def create_session(self, settings: Settings, name: str, geometry: Geometry, **fields: Any) -> Session:
        create = partial(self._client.create_session, name=name, geometry=geometry, **vars(settings), **fields)
        session = await in_own_thread(create)
        self.sessions[session.id] = session
        self._on_session(session)
        return session

    async def submit(self, session_id: str, frame: Frame, index: int | None = None, *, block: bool = False) -> int:
        """One request stores the frame and waits for its result, unless that could mean a compilation or a lag."""
        session = self.sessions[session_id]

        def send() -> int:
            stored: int = session.send(frame, index=index, wait=bool(index) and not session.info["max_lag_seconds"])[
                "index"
            ]
            self._on_stored(session, stored)
            return stored

        return await in_own_thread(send)

    async def wait_for_result(self, session_id: str, index: int) -> None:
        """`submit` has waited, but for a first frame, and where the session bounds its own lag."""
        if (session := self.sessions[session_id]).info["max_lag_seconds"]:
            await in_own_thread(lambda: next(session.results(index)))

    async def start_job(self, session_id: str, kind: JobKind, **options: Any) -> None:
        session = self.sessions[session_id]
        start: Any = {"refined": session.refine, "beat": session.make_beat, "draws": session.make_draws}[kind]
        await in_own_thread(partial(start, **options, wait=False))

    async def note_scan(self, scan_id: str, origin: dict[str, Any]) -> None:
        said = {name: origin[name] for name in Declaration.model_fields}
        await in_own_thread(lambda: self._client.scan(scan_id).declare(**said))
