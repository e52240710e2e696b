"""One session's database: the log of its frames, and their results."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sblmri import Frame, InvalidInputError, Settings, parse_frame
from sblmri.data.continuity import Continuity
from sblmri.data.measurements import LASTING_FIELDS
from sblmri.data.stamp import Stamp
from sblmri_service.errors import NotFoundError
from sblmri_service.store import bulk, entries
from sblmri_service.store.arrays import Repeat, write_arrays
from sblmri_service.store.damage import LIVE, Damage, DamagedError
from sblmri_service.store.database import create_database, sync
from sblmri_service.store.entries import count_entries, delete_entry, read_entries, write_entry
from sblmri_service.store.jobs import JobStore
from sblmri_service.store.records import JOB_KINDS, FrameResult, Job, JobKind
from sblmri_service.store.results import ResultStore

OFTEN_REPEATED = ("maps", "matrix", "mask", "trajectory", "sample_times", "field_map")
"""Fields that many senders give unchanged with every frame. Such a repeat is not stored again."""


class SessionStore(ResultStore):
    """Its entries, each under a frame's index, are of these kinds.

    - "frame": its arrays, arrival, warnings, time and place, the continuity after it, and the fields that were added.
    - "result": its figures and pictures.
    - "put": coil maps that wait for that frame.
    - "shortcut": that the frames from that one on were solved together, or with less effort.
    - "session" and "scan", under 0: copies of what the catalog knows, from which it can be rebuilt.

    `promised` has the counts of frames and results that must be there, and `promised_jobs` the catalog's jobs.
    """

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.promised: dict[str, int] = {}
        self.promised_jobs: Mapping[JobKind, Job] = {}
        super().__init__(folder / f"{LIVE}.sqlite", Damage(folder.name), lambda kind: self.promised.get(kind, 0))
        self.folder = folder
        self.settings = settings
        self.jobs = {kind: self._job_store(kind) for kind in JOB_KINDS}
        self.refined = self.jobs["refined"]
        self._bulk = bulk.BulkFile(folder / bulk.FILE_NAME)
        self._last_stored: dict[str, tuple[Repeat, np.ndarray]] = {}
        self._lost_maps: DamagedError | None = None

    def create(self, copies: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self.folder.mkdir(exist_ok=True)
        with create_database(self.path, entries.SCHEMA) as connection:
            for kind, facts in (copies or {}).items():
                write_entry(connection, kind, 0, facts)
        sync(self.folder.parent)

    def keep_copy(self, kind: str, facts: Mapping[str, Any]) -> None:
        with self._transaction() as connection:
            write_entry(connection, kind, 0, facts)
        self.damage.forget(LIVE, kind)

    def read_copy(self, kind: str) -> dict[str, Any] | None:
        with suppress(NotFoundError, DamagedError):
            return self.read_entry(kind).facts
        return None

    def release(self) -> None:
        super().release()
        self._last_stored.clear()

    def append(
        self,
        index: int,
        frame: Frame,
        continuity: Continuity,
        arrived: float,
        added: Collection[str] = (),
        hurried: bool = False,
    ) -> None:
        """On the disk when this returns. `added` names the fields that its sender did not give."""
        fields = frame.fields()
        if self._lost_maps and "maps" not in fields:
            raise DamagedError(f"{self._lost_maps.cause}; send them again", "put", index)
        facts = {
            "arrived": arrived,
            "warnings": frame.warnings,
            "continuity": asdict(continuity),
            "added": sorted(added),
            "stamp": frame.stamp.to_json(),
        }
        damaged = {error.index for error in self.damage if error.kind == "frame"}
        repeats = {
            name: repeat
            for name, (repeat, last) in list(self._last_stored.items())
            if _same_bits(last, fields.get(name)) and max(damaged, default=-1) < repeat.frame
        }
        with self._transaction() as connection:
            delete_entry(connection, "put", index)
            checksums = write_arrays(connection, index, "frame", fields, repeats, self._bulk, hurried=hurried)
            write_entry(connection, "frame", index, facts, checksums, replace=False)
        for name in (fields.keys() - repeats.keys()).intersection(OFTEN_REPEATED):
            self._last_stored[name] = Repeat(index, checksums[name]), fields[name].copy()
        self.promised["frame"] = index + 1
        self._forget_lost_maps()

    def write_results(self, results: Sequence[FrameResult], pictures: Mapping[str, np.ndarray], **how: bool) -> None:
        super().write_results(results, pictures, **how)
        self.promised["result"] = max(self.promised.get("result", 0), results[-1].index + 1)

    def put_maps(self, next_index: int, maps: np.ndarray) -> None:
        with self._transaction() as connection:
            write_entry(connection, "put", next_index, {}, write_arrays(connection, next_index, "put", {"maps": maps}))
        self._forget_lost_maps()

    def note_shortcut(self, first: int, last: int, effort: int, used: int) -> None:
        """How frames `first` to `last` are solved, to keep a lag. On the disk when this returns."""
        with self._transaction() as connection:
            for key, _ in read_entries(connection, "shortcut", range(first + 1, last + 1)):
                delete_entry(connection, "shortcut", key)
            write_entry(connection, "shortcut", first, {"last": last, "effort": effort, "used": used})

    def read_shortcuts(self) -> list[tuple[int, int, int, int]]:
        """Each (first, last, effort, used), in order. Without a damaged one, its frames are replayed in full."""
        with self._reading() as connection:
            noted = list(read_entries(connection, "shortcut"))
        for first, entry in noted:
            if entry is None and isinstance(first, int):
                self.damage.note(DamagedError("it does not match its checksum", "shortcut", first))
        return [(t, each.facts["last"], each.facts["effort"], each.facts["used"]) for t, each in noted if each]

    def count(self) -> tuple[int, int, int, float | None]:
        """Frames, results, failures, and when the last frame arrived."""
        failures = (
            "SELECT count(*) FROM entries WHERE kind = 'result'"
            " AND CASE WHEN json_valid(CAST(body AS TEXT)) THEN json_extract(CAST(body AS TEXT), '$[0].status') END = ?"
        )
        with self._reading() as connection:
            frames, results = count_entries(connection, "frame"), count_entries(connection, "result")
            (failed,) = connection.execute(failures, ("failed",)).fetchone()
        frames = max(frames, results)
        return frames, results, failed, self._last_facts(frames).get("arrived")

    def read_end(self, frames: int) -> tuple[Continuity, np.ndarray | None]:
        """What the next frame must agree with, and the coil maps that wait for it.

        If those are damaged, no frame is taken until maps come again.
        """
        continuity = Continuity(**self._last_facts(frames).get("continuity", {}))
        try:
            return continuity, self.read_arrays("put", frames)[1]["maps"]
        except NotFoundError:
            with self._reading() as connection:
                query = "SELECT 1 FROM arrays WHERE frame = ? AND kind = 'put'"
                if connection.execute(query, (frames,)).fetchone():
                    self._lost_maps = DamagedError("its record is missing", "put", frames)
        except DamagedError as error:
            if error.kind == "file":
                raise
            self._lost_maps = error
        return continuity, None

    def read_frame(self, index: int, *, as_sent: bool = False) -> Frame:
        """A frame as the solver gets it, or `as_sent`: without what the server added."""
        facts, fields = self.read_arrays("frame", index)
        if as_sent:
            fields = {name: array for name, array in fields.items() if name not in facts["added"]}
        try:
            return replace(parse_frame(self.settings, fields), warnings=tuple(facts["warnings"]))
        except InvalidInputError as error:  # It passed when it was sent, so it changed before it had checksums.
            self.damage.note(damage := DamagedError(f"it is no longer a valid frame ({error})", "frame", index))
            raise damage from None

    def read_remains(self, index: int) -> dict[str, np.ndarray | None]:
        """The fields of a damaged frame that hold for later frames too, with None for those that are lost."""
        found: dict[str, np.ndarray | None] = {}
        for name in filter(self._field_names(index).__contains__, LASTING_FIELDS):
            try:
                found[name] = self.read_arrays("frame", index, name)[1][name]
            except DamagedError:
                found[name] = None
        return found

    def read_stamps(self, offset: int, limit: int) -> list[Stamp]:
        """The times and places of up to `limit` frames, without reading their arrays. Unknown where damaged."""
        found = self.read_entries("frame", offset, limit)
        return [Stamp.of({} if isinstance(each, DamagedError) else each.facts.get("stamp", {})) for each in found]

    def first_frame_with(self, name: str) -> int | None:
        with self._reading() as connection:
            query = "SELECT min(frame) FROM arrays WHERE kind = 'frame' AND name = ?"
            return connection.execute(query, (name,)).fetchone()[0]

    def read_latest(self, name: str, among: range) -> np.ndarray | None:
        """A field of the last frame that brought it, among these."""
        query = "SELECT max(frame) FROM arrays WHERE frame >= ? AND frame < ? AND kind = 'frame' AND name = ?"
        with self._reading() as connection:
            (frame,) = connection.execute(query, (among.start, among.stop, name)).fetchone()
        return None if frame is None else self.read_arrays("frame", frame, name)[1].get(name)

    def _job_store(self, kind: JobKind) -> JobStore:
        def promised(_: str) -> int:
            return self.promised_jobs[kind].finished if kind in self.promised_jobs else 0

        return JobStore(self.folder / f"{kind}.sqlite", self.damage, promised)

    def _last_facts(self, frames: int) -> dict[str, Any]:
        """Those of the last of these frames that has a sound record."""
        for index in reversed(range(frames)):
            try:
                return self.read_entry("frame", index).facts
            except NotFoundError:
                continue
            except DamagedError as error:
                if error.kind == "file":
                    raise
        return {}

    def _field_names(self, index: int) -> Collection[str]:
        """Without its record, the arrays that are left tell what a frame had."""
        with suppress(DamagedError):
            return self.read_entry("frame", index).checksums
        with suppress(DamagedError), self._reading() as connection:
            query = "SELECT name FROM arrays WHERE frame = ? AND kind = 'frame'"
            return [name for (name,) in connection.execute(query, (index,))]
        return ()

    def _forget_lost_maps(self) -> None:
        if self._lost_maps:
            self._lost_maps = None
            self.damage.forget(LIVE, "put")


def _same_bits(one: np.ndarray, other: np.ndarray | None) -> bool:
    if other is None or (one.shape, one.dtype) != (other.shape, other.dtype):
        return False
    return np.array_equal(one.reshape(-1).view(np.uint8), other.reshape(-1).view(np.uint8))
