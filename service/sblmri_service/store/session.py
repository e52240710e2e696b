"""One session's database: the log of its frames, and their results."""

import json
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from sblmri import Frame, Settings, parse_frame
from sblmri.data.continuity import Continuity
from sblmri_service.errors import NotFoundError
from sblmri_service.store import arrays, results
from sblmri_service.store.bulk import BulkFile
from sblmri_service.store.database import create_database, sync
from sblmri_service.store.refined import RefinedStore

# `coils` and `matrix_rows` are the continuity after that frame. Coil maps that were put to the session wait in
# `arrays`, as the kind "put", under the index of the frame that they will join.
SCHEMA = """
CREATE TABLE frames (
    frame INTEGER PRIMARY KEY, arrived REAL NOT NULL, warnings TEXT NOT NULL,
    coils INTEGER, matrix_rows INTEGER, maps_were_put INTEGER NOT NULL, interruptions INTEGER NOT NULL DEFAULT 0
);
"""

ADDED_FLAGS = {"maps": 1, "calibration": 2}
"""The bits of `maps_were_put`: maps that were put to the session, and a calibration that another session shared."""

OFTEN_REPEATED = ("maps", "matrix", "mask", "trajectory")
"""Fields that many senders give unchanged with every frame. Such a repeat is not stored again."""


class SessionStore(results.ResultStore):
    def __init__(self, folder: Path, settings: Settings) -> None:
        super().__init__(folder / "session.sqlite")
        self.folder = folder
        self.settings = settings
        self.refined = RefinedStore(folder)
        self._bulk = BulkFile(folder / "frames.bin")
        self._last_stored: dict[str, tuple[int, np.ndarray]] = {}

    def create(self) -> None:
        self.folder.mkdir()
        create_database(self._path, SCHEMA + results.SCHEMA)
        sync(self.folder.parent)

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
        flags = sum(ADDED_FLAGS[name] for name in added)
        fields = frame.fields()
        repeats = {name: t for name, (t, last) in self._last_stored.items() if _same_bits(last, fields.get(name))}
        with self._transaction() as connection:
            connection.execute(
                "INSERT INTO frames VALUES (?, ?, ?, ?, ?, ?, 0)",
                (index, arrived, json.dumps(frame.warnings), continuity.coils, continuity.matrix_rows, flags),
            )
            connection.execute("DELETE FROM arrays WHERE frame = ? AND kind = 'put'", (index,))
            arrays.write_arrays(connection, index, "frame", fields, repeats, self._bulk, hurried=hurried)
        for name in (fields.keys() - repeats.keys()).intersection(OFTEN_REPEATED):
            self._last_stored[name] = index, fields[name].copy()

    def put_maps(self, next_index: int, maps: np.ndarray) -> None:
        with self._transaction() as connection:
            arrays.write_arrays(connection, next_index, "put", {"maps": maps})

    def note_interruption(self, index: int) -> int:
        """Count a start of the server that found this frame first in the queue, and return the count."""
        with self._transaction() as connection:
            connection.execute("UPDATE frames SET interruptions = interruptions + 1 WHERE frame = ?", (index,))
            return connection.execute("SELECT interruptions FROM frames WHERE frame = ?", (index,)).fetchone()[0]

    def count(self) -> tuple[int, int, int, float | None]:
        """Frames, results, failures, and when the last frame arrived."""
        with self._connection("read") as connection:
            return connection.execute(
                "SELECT (SELECT coalesce(max(frame) + 1, 0) FROM frames), count(*),"
                " coalesce(sum(status = 'failed'), 0),"
                " (SELECT arrived FROM frames ORDER BY frame DESC LIMIT 1) FROM results"
            ).fetchone()

    def read_end(self, frames: int) -> tuple[Continuity, np.ndarray | None]:
        """What the next frame must agree with, and the coil maps that wait for it."""
        with self._connection("read") as connection:
            row = connection.execute("SELECT coils, matrix_rows FROM frames WHERE frame = ?", (frames - 1,)).fetchone()
            return Continuity(*row or ()), arrays.read_arrays(connection, frames, "put").get("maps")

    def read_frame(self, index: int, *, as_sent: bool = False) -> Frame:
        """A frame as the solver gets it, or `as_sent`: without what the server added."""
        with self._connection("read") as connection:
            row = connection.execute("SELECT warnings, maps_were_put FROM frames WHERE frame = ?", (index,)).fetchone()
            fields = arrays.read_arrays(connection, index, "frame", file=self._bulk)
        if row is None:
            raise NotFoundError(f"the session has no frame {index}")
        warnings, flags = row
        if as_sent:
            fields = {name: array for name, array in fields.items() if not flags & ADDED_FLAGS.get(name, 0)}
        return replace(parse_frame(self.settings, fields), warnings=tuple(json.loads(warnings)))

    def first_frame_with(self, name: str) -> int | None:
        with self._connection("read") as connection:
            return connection.execute(
                "SELECT min(frame) FROM arrays WHERE kind = 'frame' AND name = ?", (name,)
            ).fetchone()[0]

    def read_latest(self, name: str, among: range) -> np.ndarray | None:
        """A field of the last frame that brought it, among these."""
        query = "SELECT max(frame) FROM arrays WHERE frame >= ? AND frame < ? AND kind = 'frame' AND name = ?"
        with self._connection("read") as connection:
            (frame,) = connection.execute(query, (among.start, among.stop, name)).fetchone()
            return None if frame is None else arrays.read_arrays(connection, frame, "frame", name, self._bulk)[name]


def _same_bits(one: np.ndarray, other: np.ndarray | None) -> bool:
    if other is None or (one.shape, one.dtype) != (other.shape, other.dtype):
        return False
    return np.array_equal(one.reshape(-1).view(np.uint8), other.reshape(-1).view(np.uint8))
