"""Getting back what can be had: the rows of a broken database, and a session from its folder alone."""

import json
import shutil
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from sblmri import SblmriError, Settings
from sblmri.data.geometry import Geometry
from sblmri.data.settings import OperatorName
from sblmri_service.store import arrays, bulk, entries, layout
from sblmri_service.store.database import FORMAT_VERSION, PAGE_BYTES, create_database, replace_durably, sync
from sblmri_service.store.migration import OLD_COLUMNS, is_of_older_format, old_schema
from sblmri_service.store.records import SessionRecord
from sblmri_service.store.session import SessionStore

MOST_MISSES = 20_000
"""So many row numbers in a row that lead nowhere mark the end of a broken table. A page holds about a thousand."""

SALVAGED = "salvaged"
"""The entry by which a catalog knows that it may have lost others, until it has looked at every folder."""

RECOVERED_NAME = "Recovered session, with guessed settings"
_TABLES = {"entries": entries.TABLE, "arrays": arrays.SCHEMA}
_UNREADABLE = (sqlite3.Error, UnicodeError, MemoryError, OverflowError)


def salvage(path: Path) -> None:
    """Replace a broken database by a new one with every row that can be read. Nothing else may have it open.

    Entries that do not match their checksums are left out of a catalog, whose sessions' folders have copies. In a
    session they stay, and go on saying that they are damaged.
    """
    is_older = bool(_root_pages(path).keys() & OLD_COLUMNS.keys())
    version, tables = (2, old_schema(path)) if is_older else (FORMAT_VERSION, _TABLES)
    source, mended = path, path.with_name(f"{path.stem}.mended{layout.DRAFT_SUFFIX}")
    try:
        if path.exists() and not _lists_these_tables(path, tables):
            source = _with_new_first_page(path, tables, mended)
        with create_database(path.with_suffix(layout.SALVAGED_SUFFIX), "".join(tables.values()), version) as new:
            for table in tables:
                for row in _rows(source, table):
                    if path.name != layout.CATALOG or is_older or (table == "entries" and _is_sound(row)):
                        with suppress(sqlite3.IntegrityError, sqlite3.DataError):
                            new.execute(f"INSERT OR IGNORE INTO {table} VALUES ({','.join('?' * len(row))})", row)
            if path.name == layout.CATALOG and not is_older:
                entries.write_entry(new, SALVAGED, 0, {})
    finally:
        for leftover in path.parent.glob(f"{mended.name}*"):
            leftover.unlink()
    finish_salvage(path)


def finish_salvage(path: Path) -> None:
    """Put a salvaged database in place, if one is waiting. The broken one's log must never be applied to it."""
    if not (salvaged := path.with_suffix(layout.SALVAGED_SUFFIX)).exists():
        return
    for ending in "-wal", "":
        with suppress(FileNotFoundError):
            Path(f"{path}{ending}").replace(f"{path}{layout.DAMAGED_SUFFIX}{ending}")
    Path(f"{path}-shm").unlink(missing_ok=True)
    sync(path.parent)
    replace_durably(salvaged, path)


def record_in_folder(folder: Path) -> SessionRecord | None:
    """A session that the catalog lacks, or None if its making was never finished."""
    if all(path.suffix == layout.DRAFT_SUFFIX for path in folder.iterdir()):
        return None
    store = SessionStore(folder, Settings((1, 1)))
    if (is_older := is_of_older_format(store.path)) and _has_no_arrays(store.path):
        return None
    with suppress(SblmriError, sqlite3.Error, OSError):
        if not is_older and (description := store.read_copy("session")):
            return SessionRecord.described(folder.name, description)
    return _guessed_record(store)


def _has_no_arrays(path: Path) -> bool:
    with suppress(*_UNREADABLE), _open_leniently(path) as connection:
        return not connection.execute("SELECT 1 FROM arrays").fetchone() and not path.with_name(bulk.FILE_NAME).exists()
    return False


def _guessed_record(store: SessionStore) -> SessionRecord:
    """For a folder with no description: the older formats had none. Its arrays tell its operator and shape."""
    shapes = {row[2]: row[4] for row in _rows(store.path, "arrays", "frame, kind, name, dtype, shape")}
    operator: OperatorName = "matrix"
    for name, its_operator in ("kspace", "cartesian"), ("trajectory", "noncartesian"), ("seed", "gaussian"):
        operator = its_operator if name in shapes else operator  # type: ignore[assignment]
    settings = store.settings
    for name in "mask", "maps", "reference", "image":
        with suppress(KeyError, ValueError, TypeError, SblmriError):
            settings = Settings(tuple(json.loads(shapes[name])[-2:]), operator)
    created = min(path.stat().st_mtime for path in (store.folder, *store.folder.iterdir()))
    return SessionRecord(store.folder.name, RECOVERED_NAME, settings, Geometry(), created, created)


def _open_leniently(path: Path) -> closing[sqlite3.Connection]:
    """With `writable_schema`, SQLite reads a file that is shorter than its header says."""
    connection = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
    connection.text_factory = lambda text: text.decode(errors="replace")
    connection.execute("PRAGMA writable_schema = ON")
    return closing(connection)


def _root_pages(path: Path) -> dict[str, int]:
    with suppress(*_UNREADABLE), _open_leniently(path) as connection:
        return dict(connection.execute("SELECT name, rootpage FROM sqlite_master WHERE type = 'table'"))
    return {}


def _lists_these_tables(path: Path, tables: Mapping[str, str]) -> bool:
    """With the right columns and keys."""
    query = "SELECT name, pk, pk AND type = 'INTEGER' FROM pragma_table_info(?)"
    with suppress(*_UNREADABLE), _open_leniently(path) as found, closing(sqlite3.connect(":memory:")) as right:
        right.executescript("".join(tables.values()))
        return all(found.execute(query, (t,)).fetchall() == right.execute(query, (t,)).fetchall() for t in tables)
    return False


def _with_new_first_page(path: Path, tables: Mapping[str, str], copy: Path) -> Path:
    """The first page lists the tables, and where each begins. If that is lost too, they begin where new ones do."""
    with create_database(copy, "".join(tables.values())) as connection:
        connection.execute("PRAGMA writable_schema = ON")
        for table, root in _root_pages(path).items():
            connection.execute("UPDATE sqlite_master SET rootpage = ? WHERE name = ?", (root, table))
    page = bytearray(copy.read_bytes()[:PAGE_BYTES])
    page[28:32] = bytes(4)  # The header's count of pages; at zero, the file's length applies.
    shutil.copyfile(path, copy)
    with suppress(FileNotFoundError):
        shutil.copyfile(f"{path}-wal", f"{copy}-wal")
    with copy.open("r+b") as file:
        file.write(page)
    return copy


def _rows(path: Path, table: str, columns: str = "*") -> Iterator[tuple[Any, ...]]:
    """A plain scan ends at the first broken page. The rows beyond it are then asked for one by one."""
    with suppress(*_UNREADABLE), _open_leniently(path) as connection:
        seen = set()
        with suppress(*_UNREADABLE):
            for number, *row in connection.execute(f"SELECT rowid, {columns} FROM {table} NOT INDEXED"):
                seen.add(number)
                yield tuple(row)
            return
        number = misses = 0
        while misses < MOST_MISSES:
            found = None
            if number not in seen:
                with suppress(*_UNREADABLE):
                    found = connection.execute(f"SELECT {columns} FROM {table} WHERE rowid = ?", (number,)).fetchone()
            if found:
                yield found
            number, misses = number + 1, 0 if found or number in seen else misses + 1


def _is_sound(row: tuple[Any, ...]) -> bool:
    kind, key, body, checksum = row
    return isinstance(body, str) and entries.opened(kind, key, body.encode(), checksum) is not None
