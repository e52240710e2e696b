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

from sblmri_service.store import arrays, entries
from sblmri_service.store.bulk import FILE_NAME, BulkFile
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.database import FORMAT_VERSION, format_of, open_to_read
from sblmri_service.store.entries import write_entry

LOST = -1
"""The checksum of an array that was already damaged, which no bytes match."""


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
            described |= json.loads(row.get("place", "{}")) | {"name": row["name"], "created": row["created"]}
            refinement = json.loads(row.get("refinement") or "null")
        except (ValueError, TypeError):
            continue  # The catalog takes the session for one that it has lost, and looks at its folder.
        write_entry(connection, "session", row["id"], described)
        counts = {name: row[name] for name in ("updated", "frames", "finished", "failed", "in_use")}
        write_entry(connection, "counts", row["id"], counts)
        if refinement:
            write_entry(connection, "refined", row["id"], refinement)
    connection.execute(arrays.SCHEMA)


def _convert_series(connection: sqlite3.Connection, path: Path) -> None:
    checksums = _checksums(connection, BulkFile(path.with_name(FILE_NAME)))
    frames = _take_table(connection, "frames") if path.stem == "session" else []
    for kind, rows in ("frame", frames), ("result", _take_table(connection, "results")):
        for row in rows:
            try:
                facts = _frame_facts(row) if kind == "frame" else json.loads(row["result"])
            except (ValueError, TypeError):
                continue  # It is then named as missing.
            write_entry(connection, kind, row["frame"], facts, checksums.get((kind, row["frame"])))
    for (kind, frame), named in checksums.items():
        if kind in ("put", "survey"):
            write_entry(connection, kind, frame, {}, named)


def _frame_facts(row: dict[str, Any]) -> dict[str, Any]:
    return {
        "arrived": row["arrived"],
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


def _take_table(connection: sqlite3.Connection, table: str) -> list[dict[str, Any]]:
    cursor = connection.execute(f"SELECT * FROM {table} ORDER BY rowid")
    names = [column[0] for column in cursor.description]
    rows = [dict(zip(names, row, strict=True)) for row in cursor]
    connection.execute(f"DROP TABLE {table}")
    return rows
