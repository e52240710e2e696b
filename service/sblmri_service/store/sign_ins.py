"""The sign-ins that are in force, as one empty file each."""

import logging
import time
from contextlib import suppress
from pathlib import Path

from sblmri_service.store import layout
from sblmri_service.store.database import refusing_when_full, sync

logger = logging.getLogger(__name__)


class SignIns:
    """Each is named by a digest of its cookie, and has the time at which it expires.

    Those in force are listed, and not those ended, so that signing out needs no room on the disk, and a lost file
    signs people out and never back in.
    """

    def __init__(self, directory: Path) -> None:
        self._folder = directory / layout.SIGN_INS
        names = (path.name.partition(".") for path in self._folder.glob("*.*"))
        self._expiries = {digest: int(expires) for digest, _, expires in names if expires.isdecimal()}

    def __contains__(self, digest: str) -> bool:
        return self._expiries.get(digest, 0) > time.time()

    def add(self, digest: str, expires: int) -> None:
        """Blocks. On a full disk it lasts only until the server stops, so that one can still sign in to delete."""
        for expired in [each for each in list(self._expiries) if each not in self]:
            self.end(expired)
        self._expiries[digest] = expires
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            (self._folder / f"{digest}.{expires}").touch()
        except OSError as error:
            logger.warning("a sign-in will not outlast a restart", extra={"cause": str(error)})

    def end(self, digest: str) -> None:
        """Blocks until no restart or power cut can bring it back."""
        if (expires := self._expiries.pop(digest, None)) is not None:
            with refusing_when_full(), suppress(FileNotFoundError):
                (self._folder / f"{digest}.{expires}").unlink()
                sync(self._folder)
