"""One line of progress, for a person who waits at a terminal or a notebook."""

import sys
import time
from typing import Self, TextIO

PATIENCE_SECONDS = 2.0
REDRAW_SECONDS = 0.25


class ProgressLine:
    """Shown once the work has taken a while, and wiped at its end. A notebook knows a carriage return, but no more."""

    def __init__(self, total: int | None) -> None:
        self.done, self._total = 0, total
        self._stream = _watched_stream()
        self._start = time.monotonic()
        self._due, self._width = self._start + PATIENCE_SECONDS, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            self.show("")

    def update(self) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + REDRAW_SECONDS
            self.show(f"{self.done}{f' of {self._total}' * bool(self._total)} images, {now - self._start:.0f} s")

    def show(self, text: str) -> None:
        if self._stream:
            line = text and f"sblmri: {text}"
            print(f"\r{line:{self._width}}", end="" if text else "\r", file=self._stream, flush=True)
            self._width = len(line)


def _watched_stream() -> TextIO | None:
    if "ipykernel" in sys.modules:
        return sys.stdout
    return sys.stderr if sys.stderr and sys.stderr.isatty() else None
