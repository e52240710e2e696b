"""Sessions grouped into scans. A scan is nothing but the id that its sessions share."""

import re
from dataclasses import dataclass

from sblmri.data.scan import Scan
from sblmri_service.errors import ConflictError
from sblmri_service.store.records import SessionRecord


@dataclass(frozen=True)
class StoredScan:
    id: str
    records: list[SessionRecord]
    """Oldest first."""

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


def free_slice(others: list[SessionRecord], slice: int | None, contrast: int, set: int) -> int:
    """The slice for a new session of a scan: the one asked for, or else the next of its contrast and set."""
    taken = {record.slice: record.id for record in others if (record.contrast, record.set) == (contrast, set)}
    if slice in taken:
        place = f"slice {slice}, contrast {contrast}, set {set}"
        raise ConflictError(f"scan: it has {place} already, as the session {taken[slice]}", field="scan")
    return max(taken, default=-1) + 1 if slice is None else slice


def _stems(name: str) -> set[str]:
    return {name[: cut.start()] for cut in re.finditer(r", | \(|\Z", name)}
