"""How reading a file fails."""

import errno
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sblmri.data.errors import SblmriError, import_extra

MAX_FRAMES = 10**6
MAX_SERIES = 4096
MAX_VARIABLES = 10_000

MAX_FRAME_VALUES = 2**27
"""Values in one frame as stored: 128 coils of 1024×1024."""


class FileError(SblmriError):
    """A file that is damaged, or that holds nothing to reconstruct."""


class AmbiguousFileError(FileError):
    """The file leaves a question open. `option` is the field of `ReadOptions` that answers it.

    `choices` pairs likely values with what each would mean, which may be empty. `further` has, for each choice, the
    other flags that it needs, each followed by its possible values.
    """

    def __init__(
        self,
        found: str,
        option: str,
        choices: Sequence[tuple[str, str]],
        further: Sequence[Sequence[Sequence[str]]] = (),
    ) -> None:
        super().__init__(found, option, choices, further)
        self.found = found
        self.option = option
        self.choices = tuple(value for value, _ in choices)
        self.meanings = tuple(meaning for _, meaning in choices)
        self.further = tuple(further) or ((),) * len(choices)

    def __str__(self) -> str:
        flag, offers = "--" + self.option.replace("_", "-"), []
        for value, meaning, further in zip(self.choices, self.meanings, self.further, strict=True):
            flags = [f"{flag} {value}", *(f"{name} {first}" for name, first, *_ in further)]
            offers.append(" ".join(flags) + f" ({meaning})" * bool(meaning))
        is_open = dict.fromkeys(name for further in self.further for name, *values in further if len(values) > 1)
        note = f". There, {' and '.join(is_open)} is only the likeliest; leave it out to see the others" * bool(is_open)
        return f"{self.found}; settle it with {' or '.join(offers) or flag}{note}"


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into a `FileError`.

    Parsers raise nearly every type of exception, and their messages and warnings quote the file's content, which may
    name a patient. So neither is passed on.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except SblmriError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and (error.errno == errno.ENOSPC or (error.errno and error.filename)):
            raise
        raise damaged(path, kind) from None


def quiet_library(name: str, logger: str | None = None) -> Any:
    """A library of the `files` extra with its log turned off, since that too quotes the file's content."""
    library = import_extra(name, "files")
    logging.getLogger(logger or name).setLevel(logging.CRITICAL + 1)
    return library


def damaged(path: Path, kind: str, detail: str = "") -> FileError:
    return FileError(f"{path.name}: truncated or damaged {kind} file" + (f" ({detail})" if detail else ""))


def check_size(path: Path, what: str, size: int, most: int) -> None:
    """Refuse a declared size before anything is allocated for it."""
    if size > most:
        raise FileError(f"{path.name}: declares {size:,} {what}, and the limit is {most:,}")
