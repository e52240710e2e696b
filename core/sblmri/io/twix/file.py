"""Siemens raw data. Only `read_twix` needs the `vendors` extra."""

import re
import struct
from pathlib import Path

from sblmri.data.series import ReadOptions, Series
from sblmri.io import recorded

OPTIONS = ("variable", *recorded.OPTIONS)
FIRST_MEASUREMENT = 10240
"""Where it starts from VD on, after the table of measurements."""


def is_twix(path: Path) -> bool:
    """By content, whatever the file's name."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(24)
    if len(start) < 24:
        return False
    first, count, _, offset = struct.unpack("<2I2Q", start)
    return 1 <= count <= 64 and (
        (first < 10_000 and offset == FIRST_MEASUREMENT) or bool(re.match(rb"Config\0", start[8:]))
    )


def read_twix(path: Path, options: ReadOptions) -> list[Series]:
    """The last measurement, or the one that `options.variable` counts from 1."""
    from sblmri.io.twix.scan import open_scan

    return recorded.recorded_series(*open_scan(path, options), options)
