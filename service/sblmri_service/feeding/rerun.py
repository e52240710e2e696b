"""A stored scan's measurements as the sources of a new one."""

import asyncio
import itertools
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from sblmri import InvalidInputError
from sblmri_service.engine import Engine, SessionRecord, StoredScan
from sblmri_service.errors import ConflictError, NotFoundError
from sblmri_service.feeding.feeder import Source, session_fields
from sblmri_service.feeding.origin import Origin

QUICKEST_LOOK_SECONDS, SLOWEST_LOOK_SECONDS = 0.02, 0.5
"""Between two looks for a followed session's next frame. The longer it has been silent, the slower."""


def scan_name(scan: StoredScan) -> str:
    return scan.origin.get("name") or scan.name


def rerun_origin(scan: StoredScan, changes: Mapping[str, Any], name: str | None, **choices: Any) -> Origin:
    """The reading and the undersampling are the first scan's, and so is whatever a whole scan lacks."""
    taken = _taken(scan, choices["session"])
    if choices["follow"] and len(taken) > 1:
        raise InvalidInputError("follow", "a scan of one session, or one chosen with `session`", f"{len(taken)}")
    if scan.origin and Origin.model_validate(scan.origin).is_unfinished and not choices["follow"]:
        raise ConflictError("the scan is still being fed: wait for its end, stop it, or follow one of its sessions")
    is_whole = len(taken) == len(scan.records) and not choices["follow"]
    kept = ("file", "reading", "undersampling", *["expected_sessions", "expected_frames"] * is_whole)
    own = scan_name(scan) if len(taken) == len(scan.records) else taken[0].name
    return Origin(
        source="rerun",
        name=name or _renamed(own or scan.id[:8], changes),
        understood=f"The same measurements, with {_told(changes) or 'the same settings'}.",
        solver=dict(changes),
        rerun_of=scan.id,
        **{field: scan.origin[field] for field in kept if field in scan.origin},
        **choices,
    )


def rerun_sources(engine: Engine, origin: Origin) -> list[Source]:
    taken = _taken(engine.scan(origin.rerun_of or ""), origin.session)

    def source(session: SessionRecord) -> Source:
        store, count = engine.store(session.id), None if origin.follow else session.frames
        return Source(
            origin.name if len(taken) == 1 else _renamed(session.name or session.id[:8], origin.solver),
            replace(session.settings, **origin.solver),
            session.geometry,
            session_fields(session),
            lambda start: map(store.read_frame, itertools.islice(itertools.count(), start, count)),
            count,
            partial(_awaiting, engine, session) if origin.follow else None,
        )

    if not any(session.frames for session in taken):
        raise InvalidInputError("frames", "at least one frame", "none")
    return [source(session) for session in taken if session.frames]


async def _awaiting(engine: Engine, session: SessionRecord, index: int) -> bool:
    """A sender may come back after any pause, so only the end of the session's scan, or its removal, ends the wait."""
    while True:
        try:
            engine.session(session.id)
        except NotFoundError:
            if index < session.frames:
                raise NotFoundError("the session that it followed was deleted") from None
            return False
        if index < session.frames:
            return True
        if engine.scan(session.scan).origin.get("status", "running") != "running":
            return False
        silence = time.time() - session.updated
        await asyncio.sleep(min(max(silence / 20, QUICKEST_LOOK_SECONDS), SLOWEST_LOOK_SECONDS))


def _taken(scan: StoredScan, session_id: str | None) -> list[SessionRecord]:
    taken = [record for record in scan.records if session_id in (None, record.id)]
    if not taken:
        raise InvalidInputError("session", "the id of one of the scan's sessions", ascii(session_id))
    return taken


def _told(changes: Mapping[str, Any]) -> str:
    return ", ".join(value.upper() if name == "method" else f"{name} {value}" for name, value in changes.items())


def _renamed(name: str, changes: Mapping[str, Any]) -> str:
    return f"{name[:900]} ({_told(changes) or 'again'})"
