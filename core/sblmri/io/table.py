"""A CSV file with a row for each image: when and where it was acquired, and its estimated error."""

import csv
from pathlib import Path

from sblmri.io.solved import Stack

COLUMNS = (
    *("slice", "contrast", "set", "frame", "time_seconds", "trigger_seconds"),
    *(f"{vector}_{axis}" for vector in ("position_mm", "row_direction", "column_direction") for axis in "xyz"),
    "estimated_nmse",
)


def write_csv(path: Path, stack: Stack) -> str:
    """What is unknown stays empty."""
    with path.open("w", newline="", encoding="ascii") as file:
        table = csv.writer(file)
        table.writerow(COLUMNS)
        for series in stack.series:
            for frame, stamp in enumerate(series.timeline):
                place = *(stamp.position_mm or [None] * 3), *(stamp.orientation or [None] * 6)
                error = series.estimated_nmse[frame] if len(series.estimated_nmse) else None
                numbers = (stamp.time_seconds, stamp.trigger_seconds, *place, error)
                cells = [None if number is None else f"{number:.15g}" for number in numbers]
                table.writerow([series.slice, series.contrast, series.set, frame, *cells])
    return "their times, places and estimated errors"
