"""Files on their way in. They may name a patient, so they are removed as soon as they have served."""

import asyncio
import bisect
import itertools
import os
import secrets
import shutil
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Self

from pydantic import BaseModel, ConfigDict, Field

from sblmri import InvalidInputError
from sblmri_service.config import Config
from sblmri_service.errors import BusyError, ConflictError, NotFoundError, TooLargeError
from sblmri_service.store.database import refusing_when_full, sync

PIECE_BYTES = 2**22
MOST_FILES = 50_000
LONGEST_NAME = 512
MOST_UPLOADS = 8
MOST_IDLE_SECONDS = 1800

SPARE_BYTES = 2**28
"""Disk space that uploads leave free, so that they cannot crowd out a running scan."""


class UploadedFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str = Field(min_length=1, max_length=LONGEST_NAME, description="With its folders, separated by slashes.")
    size: int = Field(ge=0, lt=2**53)

    @classmethod
    def at(cls, path: Path, folder: Path) -> Self:
        return cls(name=path.relative_to(folder).as_posix(), size=path.stat().st_size)


@dataclass
class Upload:
    """Files sent as one run of bytes, in the order listed."""

    folder: Path
    files: list[UploadedFile]
    received: int = 0
    touched: float = field(default_factory=time.monotonic)
    in_use: bool = False

    def __post_init__(self) -> None:
        self._ends = list(itertools.accumulate(file.size for file in self.files))
        self.size = self._ends[-1] if self.files else 0

    def create(self) -> None:
        with refusing_when_full():
            for file in self.files:
                (self.folder / file.name).parent.mkdir(parents=True, exist_ok=True)
                (self.folder / file.name).touch()

    def write(self, offset: int, piece: bytes) -> None:
        """A piece may come again, but may not leave a gap."""
        if offset > self.received:
            raise ConflictError(f"offset: expected at most {self.received}, got {offset}, which would leave a gap")
        if offset + len(piece) > self.size:
            raise InvalidInputError("body", f"at most the {self.size - offset} bytes that are left", str(len(piece)))
        rest = memoryview(piece)
        while rest:
            place = bisect.bisect_right(self._ends, offset)
            file, length = self.files[place], min(len(rest), self._ends[place] - offset)
            try:
                with refusing_when_full(), (self.folder / file.name).open("r+b") as opened:
                    opened.seek(offset - (self._ends[place] - file.size))
                    opened.write(rest[:length])
            except FileNotFoundError:
                raise NotFoundError("the upload was discarded") from None
            offset, rest = offset + length, rest[length:]
        self.received = max(self.received, offset)

    def add_file(self, name: str) -> None:
        """For files whose names and sizes are not known beforehand: `append` then adds to this one."""
        if len(self.files) >= MOST_FILES:
            raise TooLargeError(f"files: expected at most {MOST_FILES:,}, got more")
        if not 0 < len(name) <= LONGEST_NAME:
            raise InvalidInputError("name", f"a file's name of 1 to {LONGEST_NAME} characters", str(len(name)))
        _check_names([name])
        path = self.folder / name
        with refusing_when_full():
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.touch(exist_ok=False)
            except (FileExistsError, NotADirectoryError):
                raise InvalidInputError(
                    "name", "a different name for each file and folder", f"{name!r} twice"
                ) from None
        self.files.append(UploadedFile(name=name, size=0))

    def append(self, piece: bytes) -> None:
        with refusing_when_full(), (self.folder / self.files[-1].name).open("ab") as opened:
            opened.write(piece)
        self.files[-1].size += len(piece)
        self.received = self.size = self.size + len(piece)

    def sync(self) -> None:
        """So that an import that goes on after a power cut reads the same bytes. Blocks."""
        with refusing_when_full():
            for path in (*self.folder.rglob("*"), self.folder, *self.folder.parents[:2]):
                sync(path)


class Uploads:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.folder = config.data_dir / "uploads"
        self._uploads: dict[str, Upload] = {}

    async def create(self, files: list[UploadedFile]) -> str:
        await asyncio.to_thread(_check_names, [file.name for file in files])
        upload_id = secrets.token_hex(8)
        upload = Upload(self.folder / upload_id, files)
        if len(self._uploads) >= MOST_UPLOADS:
            raise BusyError(f"{MOST_UPLOADS} uploads are open already; wait for one to finish")
        self.check_room(upload.size, upload.size)
        self._uploads[upload_id] = upload
        try:
            await asyncio.to_thread(upload.create)
        except BaseException:
            self.discard(upload_id)
            raise
        return upload_id

    @contextmanager
    def using(self, upload_id: str, *, complete: bool = False) -> Iterator[Upload]:
        """One request at a time may work on an upload, which bounds the threads and memory that uploads take."""
        upload = self._uploads.get(upload_id)
        if upload is None:
            raise NotFoundError("the upload is no longer on the server; send the file again")
        if upload.in_use:
            raise BusyError("another request is working on this upload; retry shortly")
        if complete and upload.received < upload.size:
            raise ConflictError(f"only {upload.received:,} of the upload's {upload.size:,} bytes have come")
        upload.in_use = True
        try:
            yield upload
        finally:
            upload.in_use, upload.touched = False, time.monotonic()

    @contextmanager
    def handing_over(self, upload_id: str) -> Iterator[None]:
        """Close an upload to further requests, unless the block refuses it. Its files then stay until `remove`."""
        if (upload := self._uploads.pop(upload_id, None)) is None:
            raise NotFoundError("the upload was discarded")
        try:
            yield
        except Exception:
            self._uploads[upload_id] = upload
            raise

    def kept(self, upload_id: str) -> Upload:
        """One that was handed over before a restart. Blocks."""
        folder = self.folder / upload_id
        found = sorted(path for path in folder.rglob("*") if path.is_file())
        if not found:
            raise NotFoundError("the file is no longer on the server; import it again")
        return Upload(folder, [UploadedFile.at(path, folder) for path in found])

    async def remove(self, upload_id: str) -> None:
        await asyncio.to_thread(shutil.rmtree, self.folder / upload_id, ignore_errors=True)

    def discard(self, upload_id: str) -> None:
        if (upload := self._uploads.pop(upload_id, None)) is not None:
            asyncio.get_running_loop().run_in_executor(None, shutil.rmtree, upload.folder, True)

    async def discard_all(self, but: Collection[str | None]) -> None:
        """Also those that an earlier server left behind."""
        self._uploads.clear()
        for path in list(self.folder.glob("*")):
            if path.name not in but:
                await self.remove(path.name)

    async def keep_discarding_idle(self) -> None:
        while True:
            await asyncio.sleep(MOST_IDLE_SECONDS / 10)
            for upload_id, upload in list(self._uploads.items()):
                if not upload.in_use and time.monotonic() - upload.touched > MOST_IDLE_SECONDS:
                    self.discard(upload_id)

    def check_room(self, size: int, more: int) -> None:
        """For an upload of `size` bytes, of which `more` are still to be written."""
        if size > (most := self._config.max_upload_bytes):
            raise TooLargeError.over("files", f"{most:,} bytes", "max_upload_bytes", f"{size:,}")
        promised = sum(upload.size - upload.received for upload in list(self._uploads.values()))
        room = max(0, shutil.disk_usage(self._config.data_dir).free - promised - SPARE_BYTES)
        if more > room:
            raise TooLargeError(f"files: the server's disk has room for {room:,} bytes, and these are {more:,}")


def without_paths(message: str, folder: Path) -> str:
    """A message that names the user's files, and not the place where the server keeps them."""
    return message.replace(f"{folder}{os.sep}", "").replace(folder.name, "the files")


def _check_names(names: list[str]) -> None:
    """Names must stay inside the upload's folder, and fit its file system."""
    for name in names:
        parts = name.split("/")
        unfit = "\0" in name or any("\ud800" <= character <= "\udfff" for character in name)
        if unfit or any(part in ("", ".", "..") or len(part.encode()) > 255 or _is_path(part) for part in parts):
            raise InvalidInputError("name", "a file's name, after its folders if it has any", ascii(name))
    taken = {str(folder) for name in names for folder in PurePosixPath(name).parents}
    for name in names:
        if name in taken:
            raise InvalidInputError("name", "a different name for each file and folder", f"{name!r} twice")
        taken.add(name)


def _is_path(part: str) -> bool:
    """Windows has another separator and drives, and drops dots and spaces from the end of a name."""
    return sys.platform == "win32" and ("\\" in part or ":" in part or not part.rstrip(". "))
