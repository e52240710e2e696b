"""Sessions grouped into scans. A scan is the id that its sessions share, and a record of how it was made."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sblmri.data.scan import Scan
from sblmri_service.engine.sharing import may_lead
from sblmri_service.engine.timeline import Timeline
from sblmri_service.errors import ConflictError, NotFoundError
from sblmri_service.store.records import SessionRecord


@dataclass(frozen=True)
class StoredScan:
    id: str
    records: list[SessionRecord]
    """Oldest first."""
    origin: dict[str, Any]
    """What was given to `Engine.note_scan`, if anything."""

    @property
    def sessions(self) -> Scan[SessionRecord]:
        return Scan(self.records)

    @property
    def created(self) -> float:
        return self.records[0].created

    @property
    def updated(self) -> float:
        return max(record.updated for record in self.records)

    @property
    def name(self) -> str:
        """What its sessions' names share: "Heart" for "Heart (slice 0)" and "Heart, slice 1". Else the first's."""
        first, *others = (_stems(record.name) for record in self.records)
        return max(first.intersection(*others), key=len, default=self.records[0].name)


class Scans:
    """The engine's sessions, by scan."""

    def __init__(self, origin_of: Callable[[str], dict[str, Any]]) -> None:
        self._origin_of = origin_of
        self._members: dict[str, list[Timeline]] = {}
        self._reserved: list[SessionRecord] = []

    def newest_first(self) -> list[StoredScan]:
        return [self.get(scan_id) for scan_id in reversed(self._members)]

    def get(self, scan_id: str) -> StoredScan:
        if scan_id not in self._members:
            raise NotFoundError(f"no scan has the id {scan_id!r}")
        return StoredScan(scan_id, [timeline.record for timeline in self._members[scan_id]], self._origin_of(scan_id))

    def add(self, timeline: Timeline) -> None:
        members = self._members.setdefault(timeline.record.scan, [])
        timeline.leader = next((each for each in members if may_lead(each.record, timeline.record)), None)
        members.append(timeline)

    def remove(self, timeline: Timeline) -> None:
        self._members[timeline.record.scan].remove(timeline)
        if not self._members[timeline.record.scan]:
            del self._members[timeline.record.scan]

    @contextmanager
    def reserving(self, record: SessionRecord, slice: int | None) -> Iterator[None]:
        """Hold a place while a new session is stored: the `slice` asked for, or the next of its contrast and set."""
        others = [*(timeline.record for timeline in self._members.get(record.scan, ())), *self._reserved]
        stack = record.scan, record.contrast, record.set
        taken = {each.slice: each.id for each in others if (each.scan, each.contrast, each.set) == stack}
        if slice in taken:
            place = f"slice {slice}, contrast {record.contrast}, set {record.set}"
            raise ConflictError(f"scan: it has {place} already, as the session {taken[slice]}", field="scan")
        record.slice = max(taken, default=-1) + 1 if slice is None else slice
        self._reserved.append(record)
        try:
            yield
        finally:
            self._reserved.remove(record)


def _stems(name: str) -> set[str]:
    return {name[: cut.start()] for cut in re.finditer(r", | \(|\Z", name)}
