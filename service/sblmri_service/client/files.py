"""Files to a server and back."""

import errno
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import httpx

from sblmri import InvalidInputError
from sblmri.data.series import ReadOptions
from sblmri.io.cfl import find_pair
from sblmri.io.nifti.parts import find_parts
from sblmri.io.pulseq.placeholder import find_sequence
from sblmri_service.client.connection import Connection

PULSEQ_SCAN_SUFFIXES = (".dat", ".h5", ".mrd")
"""Of files that may need the one sequence beside them. The server's reader decides whether they do."""


def files_to_send(path: Path, options: dict[str, Any]) -> tuple[dict[str, Path], dict[str, Any]]:
    """The files by their names on the server, and the options with those names in place of paths."""
    files, options = _with_companions(path), dict(options)
    if not path.is_dir():
        options.setdefault("file", next(iter(files)))
    for option in ("maps", "trajectory"):
        given = str(options.get(option) or "")
        named = re.sub(r":\w+(\.\w+)*\Z", "", given)  # A variable's name may follow.
        if named and (Path(named).is_file() or find_pair(Path(named)) or option == "maps"):
            side = {f"{option}/{name}": each for name, each in _with_companions(Path(named)).items()}
            files, options[option] = files | side, next(iter(side)) + given.removeprefix(named)
    return files, options


@contextmanager
def uploaded(connection: Connection, files: dict[str, Path]) -> Iterator[str]:
    """The id of an upload of these files, which is discarded unless an import has taken it."""
    listed = [{"name": name, "size": path.stat().st_size} for name, path in files.items()]
    opened = connection.send_json("POST", "/v1/uploads", {"files": listed}, repeatable=False).json()
    address, offset = f"/v1/uploads/{opened['id']}", 0
    try:
        for path in files.values():
            with path.open("rb") as file:
                while piece := file.read(opened["piece_bytes"]):
                    connection.request("PUT", f"{address}?offset={offset}", piece, "application/octet-stream")
                    offset += len(piece)
        yield opened["id"]
    finally:
        with suppress(httpx.TransportError):
            connection.http.delete(address)


def download(connection: Connection, address: str, path: Path) -> list[Path]:
    """Returns the files written, which appear only once all has come.

    One file becomes `path`. A DICOM series goes into the folder `path`, and any other files beside it.
    """
    with tempfile.TemporaryDirectory(prefix=".sblmri-", dir=path.absolute().parent) as hidden:
        body, unpacked = Path(hidden, "body"), Path(hidden, "files")
        headers = _fetch(connection, address, body)
        name = unquote(headers["content-disposition"].rpartition("'")[2])
        if not name.endswith(".zip"):
            return [body.replace(path)]
        with zipfile.ZipFile(body) as archive:
            archive.extractall(unpacked)
        stem, own = name.rpartition("-")[0], re.sub(r"(\.nii\.gz|\.\w+)\Z", "", path.name, flags=re.IGNORECASE)
        written = []
        for found in sorted(unpacked.iterdir()):
            target = path.with_name((path.name if found.is_dir() else own) + found.name.removeprefix(stem))
            if found.is_dir() and target.exists():
                target.rmdir()  # Refuses a folder that holds anything.
            written.append(Path(shutil.move(found, target)))
        return written


def _fetch(connection: Connection, address: str, path: Path) -> httpx.Headers:
    try:
        # The server writes the files before it answers.
        with connection.http.stream("GET", address, timeout=httpx.Timeout(60, read=None)) as response:
            if not response.is_success:
                response.read()
                raise connection.refusal(response)
            with path.open("wb") as file:
                file.writelines(response.iter_bytes())
            return response.headers
    except httpx.TransportError as error:
        raise connection.unreachable(error) from None


def _with_companions(path: Path) -> dict[str, Path]:
    """A folder's files, or a file and those that its reader looks for beside it. The one to read comes first."""
    if path.is_dir():
        top, found = path.resolve().name, sorted(each.relative_to(path) for each in path.rglob("*") if each.is_file())
        visible = [each for each in found if not any(part.startswith((".", "__MACOSX")) for part in each.parts)]
        if not visible:
            raise InvalidInputError("path", "a folder that holds files", str(path))
        return {f"{top}/{each.as_posix()}": path / each for each in visible}
    if pair := find_pair(path):
        return {each.name: each for each in sorted(pair.values())}
    if not path.is_file():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    parts = find_parts(path)
    sequence = find_sequence(path, ReadOptions(), is_pulseq=path.suffix.lower() in PULSEQ_SCAN_SUFFIXES)
    return {each.name: each for each in (path, *(parts.paths if parts else ()), *filter(None, [sequence]))}
