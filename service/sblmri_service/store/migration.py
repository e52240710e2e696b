"""From formats 1 and 2, which had a table for each kind of record and no checksums, to format 3.

Format 1 differs from 2 only in lacking two columns of the catalog, and all ways to hold an array but the plain one.
The arrays stay where they are, and are read once for their checksums.
"""

import json
import math
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from sblmri import SblmriError
from sblmri_service.store import arrays, entries
from sblmri_service.store.bulk import FILE_NAME, BulkFile
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.database import FORMAT_VERSION, format_of, open_to_read
from sblmri_service.store.entries import write_entry
from sblmri_service.store.records import FrameResult, Job, SessionRecord

LOST = -1
"""The checksum of an array that was already damaged, which no bytes match."""

OLD_COLUMNS = {
    "sessions": "id name settings geometry created updated frames finished failed in_use place refinement",
    "frames": "frame arrived warnings coils matrix_rows maps_were_put interruptions",
    "results": "frame status result",
}
OLD_TABLES = {"catalog": ("sessions",), "session": ("frames", "results", "arrays")}
"""By database, in the order of their making. A refined series had the last two of a session's."""

_MISFITS = (ValueError, TypeError, KeyError, AttributeError, SblmriError)
"""What a record raises that was damaged before it had a checksum."""


def old_schema(path: Path) -> dict[str, str]:
    """The tables of format 2, as far as is needed to hold their rows."""
    tables = {}
    for table in OLD_TABLES.get(path.stem, OLD_TABLES["session"][1:]):
        columns = OLD_COLUMNS.get(table, "").replace(" ", ", ").replace("frame,", "frame INTEGER PRIMARY KEY,")
        tables[table] = f"CREATE TABLE {table} ({columns});" if columns else arrays.SCHEMA
    return tables


def upgraded(connection: sqlite3.Connection, path: Path) -> sqlite3.Connection:
    """Bring the database at `path` to the current format, in one transaction. It is closed if that fails."""
    try:
        if format_of(connection) < FORMAT_VERSION:
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                if format_of(connection) < FORMAT_VERSION:  # Another connection may have been first.
                    connection.execute(entries.TABLE)
                    if path.stem == "catalog":
                        _convert_catalog(connection)
                    else:
                        _convert_series(connection, path)
                    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    except BaseException:
        connection.close()
        raise
    return connection


def is_of_older_format(path: Path) -> bool:
    with suppress(sqlite3.Error, DamagedError, UnicodeError), closing(open_to_read(path)) as connection:
        has_entries = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'entries'").fetchone()
        return format_of(connection) < FORMAT_VERSION and not has_entries
    return False


def _convert_catalog(connection: sqlite3.Connection) -> None:
    for row in _take_table(connection, "sessions"):
        try:
            described = {name: json.loads(row[name]) for name in ("settings", "geometry")}
            described |= json.loads(row.get("place") or "{}") | {"name": row["name"], "created": row["created"]}
            record = SessionRecord.described(row["id"], described)
            counts: dict[str, float] = {name: int(row[name]) for name in ("frames", "finished", "failed", "in_use")}
            counts["updated"], record.created = float(row["updated"]), float(record.created)
            description = record.description()
            if not (record.id.isalnum() and isinstance(record.id, str) and 0 <= record.created < 1e10):
                continue
        except _MISFITS:
            continue  # The catalog takes the session for one that it has lost, and looks at its folder.
        write_entry(connection, "session", row["id"], description)
        write_entry(connection, "counts", row["id"], counts)
        with suppress(*_MISFITS):
            write_entry(connection, "refined", row["id"], Job.model_validate_json(row["refinement"]).model_dump())
    connection.execute(arrays.SCHEMA)


def _convert_series(connection: sqlite3.Connection, path: Path) -> None:
    checksums = _checksums(connection, BulkFile(path.with_name(FILE_NAME)))
    frames = _take_table(connection, "frames") if path.stem == "session" else []
    for kind, rows in ("frame", frames), ("result", _take_table(connection, "results")):
        for row in rows:
            with suppress(*_MISFITS):  # It is then named as missing.
                facts = _frame_facts(row) if kind == "frame" else _result_facts(row)
                if kind == "frame" or facts["status"] == "done":
                    write_entry(connection, kind, int(row["frame"]), facts, checksums[kind, row["frame"]])
                else:
                    write_entry(connection, kind, int(row["frame"]), facts)
    for (kind, frame), named in checksums.items():
        if kind in ("put", "survey") and isinstance(frame, int):
            write_entry(connection, kind, frame, {}, named)


def _result_facts(row: dict[str, Any]) -> dict[str, Any]:
    return FrameResult.model_validate_json(row["result"]).model_dump(mode="json", exclude_defaults=True)


def _frame_facts(row: dict[str, Any]) -> dict[str, Any]:
    return {
        "arrived": float(row["arrived"]),
        "warnings": json.loads(row["warnings"]),
        "continuity": {"coils": row["coils"], "matrix_rows": row["matrix_rows"]},
        "added": [name for name, bit in (("maps", 1), ("calibration", 2)) if row["maps_were_put"] & bit],
    }


def _checksums(connection: sqlite3.Connection, file: BulkFile) -> dict[tuple[str, int], dict[str, int]]:
    """Damage from before now can be told only if an array is missing, overwritten, or cannot be unpacked."""
    query = "SELECT frame, kind, name, CASE typeof(data) WHEN 'blob' THEN NULL ELSE data END FROM arrays ORDER BY frame"
    rows = connection.execute(query).fetchall()
    overwritten = _overwritten([row for row in rows if isinstance(row[3], str)])
    found: dict[tuple[str, int], dict[str, int]] = {}
    for frame, kind, name, pointer in rows:
        checksum = LOST
        if isinstance(pointer, int):
            checksum = found.get((kind, pointer), {}).get(name, LOST)
        elif (frame, name) not in overwritten:
            try:
                stored = arrays.read_stored(connection, frame, kind, name, file)
                stored.unpacked()
                checksum = stored.checksum
            except (arrays.LostArrayError, ValueError, TypeError, RuntimeError):
                pass
        found.setdefault((kind, frame), {})[name] = checksum
    return found


def _overwritten(rows: list[tuple[int, str, str, str]]) -> set[tuple[int, str]]:
    """The arrays whose place in the bulk file a later frame took, after the file had been cut short."""
    lost, taken_from = set(), math.inf
    places = []
    for frame, _, name, pointer in rows:
        try:
            offset, length = map(int, json.loads(pointer))
        except (ValueError, TypeError):
            continue
        places.append((frame, offset, length, name))
    for frame, offset, length, name in sorted(places, reverse=True):
        if offset + length > taken_from:
            lost.add((frame, name))
        taken_from = min(taken_from, offset)
    return lost


def _has_own_key(connection: sqlite3.Connection, table: str) -> bool:
    return not connection.execute(f"SELECT 1 FROM {table} WHERE frame IS NOT rowid").fetchone()


def _take_table(connection: sqlite3.Connection, table: str) -> list[dict[str, Any]]:
    cursor = connection.execute(f"SELECT * FROM {table} ORDER BY rowid")
    names = [column[0] for column in cursor.description]
    if names != OLD_COLUMNS[table].split()[: len(names)] or (
        table != "sessions" and not _has_own_key(connection, table)
    ):
        raise sqlite3.DatabaseError(f"the table {table} is not as it was made")
    rows = [dict(zip(names, row, strict=True)) for row in cursor]
    connection.execute(f"DROP TABLE {table}")
    return rows
