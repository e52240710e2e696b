"""The names of downloads, which say what they hold."""

import re
from urllib.parse import quote


def file_stem(name: str, fallback: str, *facts: str | None) -> str:
    """A name and the facts that there are, less whatever a header or a file system could misread."""
    short = re.sub(r"\W+", "-", name)[:60].encode()[:120].decode(errors="ignore").strip("-")
    return re.sub(r"\W+", "-", " ".join(filter(None, (short or fallback, *facts))))


def attachment(name: str) -> dict[str, str]:
    plain = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
    disposition = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"
    return {"Content-Disposition": disposition, "Cache-Control": "no-store"}
