"""Files on their way in from the page. They may name a patient, so they are removed as soon as they have served."""

import asyncio
import bisect
import itertools
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from pydantic import BaseModel, ConfigDict, Field

from sblmri import InvalidInputError
from sblmri_service.config import Config
from sblmri_service.errors import BusyError, ConflictError, NotFoundError, TooLargeError
from sblmri_service.store.database import refusing_when_full

PIECE_BYTES = 2**22
MOST_FILES = 50_000
MOST_UPLOADS = 8
MOST_IDLE_SECONDS = 1800

SPARE_BYTES = 2**28
"""Disk space that uploads leave free, so that they cannot crowd out a running scan."""


class UploadedFile(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str = Field(min_length=1, max_length=512, description="With its folders, separated by slashes.")
    size: int = Field(ge=0, lt=2**53)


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
        self.size = self._ends[-1]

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


class Uploads:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.folder = config.data_dir / "uploads"
        self._uploads: dict[str, Upload] = {}

    async def create(self, files: list[UploadedFile]) -> str:
        await asyncio.to_thread(_check_names, [file.name for file in files])
        upload_id = secrets.token_hex(8)
        upload = Upload(self.folder / upload_id, files)
        self._check_room(upload.size)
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

    def hand_over(self, upload_id: str) -> Callable[[], None]:
        """Close an upload to further requests, and return the function that removes its files."""
        upload = self._uploads.pop(upload_id, None)

        def remove() -> None:
            if upload is not None:
                asyncio.get_running_loop().run_in_executor(None, shutil.rmtree, upload.folder, True)

        return remove

    def discard(self, upload_id: str) -> None:
        self.hand_over(upload_id)()

    async def discard_all(self) -> None:
        """Also those that an earlier server left behind."""
        self._uploads.clear()
        await asyncio.to_thread(shutil.rmtree, self.folder, ignore_errors=True)

    async def keep_discarding_idle(self) -> None:
        while True:
            await asyncio.sleep(MOST_IDLE_SECONDS / 10)
            for upload_id, upload in list(self._uploads.items()):
                if not upload.in_use and time.monotonic() - upload.touched > MOST_IDLE_SECONDS:
                    self.discard(upload_id)

    def _check_room(self, size: int) -> None:
        if size > (most := self._config.max_upload_bytes):
            raise TooLargeError.over("files", f"{most:,} bytes", "max_upload_bytes", f"{size:,}")
        if len(self._uploads) >= MOST_UPLOADS:
            raise BusyError(f"{MOST_UPLOADS} uploads are open already; wait for one to finish")
        promised = sum(upload.size - upload.received for upload in self._uploads.values())
        room = max(0, shutil.disk_usage(self._config.data_dir).free - promised - SPARE_BYTES)
        if size > room:
            raise TooLargeError(f"files: the server's disk has room for {room:,} bytes, and these are {size:,}")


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
