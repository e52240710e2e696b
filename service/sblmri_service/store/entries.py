"""All that the store keeps is an entry: some facts as JSON and the checksums of its arrays, under a checksum itself.

Every database has the same two tables. An entry is named by its kind and a key: a frame's index, or an id.
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from zlib_ng.zlib_ng import crc32

from sblmri_service.store import arrays

TABLE = "CREATE TABLE entries (kind TEXT NOT NULL, key NOT NULL, body TEXT NOT NULL, checksum, UNIQUE (kind, key));"
SCHEMA = TABLE + arrays.SCHEMA

Key = int | str
_SELECT = "SELECT key, CAST(body AS BLOB), checksum FROM entries WHERE kind = ?"


class Entry(NamedTuple):
    facts: dict[str, Any]
    checksums: dict[str, int]


def write_entry(
    connection: sqlite3.Connection,
    kind: str,
    key: Key,
    facts: Mapping[str, Any],
    checksums: Mapping[str, int] | None = None,
    *,
    replace: bool = True,
) -> None:
    body = json.dumps([facts, checksums or {}], separators=(",", ":"))
    statement = "INSERT INTO entries VALUES (?, ?, ?, ?)"
    if replace:
        statement += " ON CONFLICT (kind, key) DO UPDATE SET body = excluded.body, checksum = excluded.checksum"
    connection.execute(statement, (kind, key, body, _checksum(kind, key, body.encode())))


def read_entries(
    connection: sqlite3.Connection, kind: str, among: range | None = None
) -> Iterator[tuple[Any, Entry | None]]:
    """Each key in order, and its entry, or None if that does not match its checksum."""
    bounds = () if among is None else (among.start, among.stop)
    query = _SELECT + " AND key >= ? AND key < ?" * bool(bounds) + " ORDER BY key"
    for key, body, checksum in connection.execute(query, (kind, *bounds)).fetchall():
        yield key, opened(kind, key, body, checksum)


def delete_entry(connection: sqlite3.Connection, kind: str, key: Key) -> None:
    connection.execute("DELETE FROM entries WHERE kind = ? AND key = ?", (kind, key))
    connection.execute("DELETE FROM arrays WHERE frame = ? AND kind = ?", (key, kind))


def count_entries(connection: sqlite3.Connection, kind: str) -> int:
    """One more than the highest index that has a sound entry. A damaged entry's own index may be anything."""
    query = _SELECT + " ORDER BY key DESC"
    damaged = set()
    count = 0
    rows = connection.execute(query, (kind,))
    for key, body, checksum in rows:
        if opened(kind, key, body, checksum):
            count = key + 1
            break
        damaged.add(key)
    rows.close()
    while count in damaged:
        count += 1
    return count


def opened(kind: str, key: Key, body: bytes | None, checksum: object) -> Entry | None:
    return Entry(*json.loads(body)) if body and checksum == _checksum(kind, key, body) else None


def _checksum(kind: str, key: Key, body: bytes) -> int:
    """It covers the entry's name too, so that a broken index cannot pass one entry off as another."""
    return crc32(body, crc32(f"{kind}/{key}".encode()))
