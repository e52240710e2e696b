"""What lies where in a data directory."""

from contextlib import suppress
from pathlib import Path

CATALOG, LOCK, SESSIONS, SIGN_INS = "catalog.sqlite", "lock", "sessions", "sign-ins"

DELETED_SUFFIX = ".deleted"
DRAFT_SUFFIX = ".draft"
"""Of a file that is still being written."""
SALVAGED_SUFFIX = ".salvaged"
"""Of a whole database that is about to take a broken one's place."""
DAMAGED_SUFFIX = ".damaged"
"""Of the broken one, which is kept for other tools to try."""


def session_folders(directory: Path) -> list[Path]:
    """Ids have neither dots nor other signs, so a folder such as `lost+found` is left alone."""
    return sorted(path for path in (directory / SESSIONS).glob("*") if path.name.isalnum() and path.is_dir())


def leftovers(directory: Path) -> list[Path]:
    """What a crash can leave behind: drafts, and sessions that were being deleted."""
    drafts = [path for folder in ("", f"{SESSIONS}/*/") for path in directory.glob(f"{folder}*{DRAFT_SUFFIX}")]
    ours = [path for path in drafts if path.parent != directory or path.name.startswith("catalog.")]
    return [*ours, *(directory / SESSIONS).glob(f"*{DELETED_SUFFIX}")]


def fingerprint(database: Path) -> list[int]:
    """Sizes and times that change when a database is written, cut short or replaced."""
    found = []
    for path in database, Path(f"{database}-wal"):
        with suppress(OSError):
            if (status := path.stat()).st_size:
                found += [status.st_size, status.st_mtime_ns]
    return found


def size_of(folder: Path) -> int:
    """The bytes of a folder's files, which may come and go meanwhile."""
    size = 0
    with suppress(FileNotFoundError):
        for path in folder.iterdir():
            with suppress(FileNotFoundError):
                size += path.stat().st_size
    return size
