"""What a command tells the user while it works through frames."""

import math
import statistics
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TextIO

from sblmri.data.series import MeasuredSeries
from sblmri.reconstruction.collecting import WarningList

MOST_WARNINGS = 8


def printable(text: str) -> str:
    """One line with no control characters, which names in a file could otherwise send to the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.splitlines()))


def say(text: str, stream: TextIO | None = None) -> None:
    print(printable(text), file=stream or sys.stdout, flush=True)


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[], None]]:
    """A bar on stderr, if that is a terminal, and the function that moves it on by one."""
    from rich import console
    from rich import progress as bars

    terminal = console.Console(stderr=True)
    title = bars.TextColumn("{task.description}", markup=False)
    columns = title, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn(), bars.TimeRemainingColumn()
    bar = bars.Progress(*columns, console=terminal, transient=True, redirect_stdout=False)
    task = bar.add_task(printable(description), total=total)
    with bar if terminal.is_terminal else nullcontext():
        yield lambda: bar.advance(task)


def counted(items: Iterable[Any], advance: Callable[[], None]) -> Iterator[Any]:
    for item in items:
        yield item
        advance()


class Summary:
    """The errors, times and warnings of a scan: by series, but for a volume of all its planes together."""

    def __init__(self, found: list[MeasuredSeries], refined: bool) -> None:
        self._found, self._refined, self._warnings = found, refined, WarningList(found)
        self._figures: list[list[tuple[float | None, ...]]] = [[] for _ in found]

    def add(
        self, index: int, nmse: float | None, estimated: float | None, seconds: float | None, warnings: Iterable[str]
    ) -> None:
        self._warnings.add(index, len(self._figures[index]), warnings)
        self._figures[index].append((nmse, estimated, seconds))

    def show(self) -> None:
        lines = self._warnings.lines()
        for line in lines[:MOST_WARNINGS]:
            say(f"warning: {line}", sys.stderr)
        if len(lines) > MOST_WARNINGS:
            say(f"warning: {len(lines) - MOST_WARNINGS} further warnings are not shown", sys.stderr)
        if self._found[0].plane_of:
            # Planes that hold only noise have a large relative error, which would swamp a mean.
            frames = zip(*self._figures, strict=False)
            self._show("median plane", [tuple(map(_median, zip(*planes, strict=True))) for planes in frames])
        else:
            for series, figures in zip(self._found, self._figures, strict=True):
                self._show(series.label, figures)

    def _show(self, label: str, figures: list[tuple[float | None, ...]]) -> None:
        count = len(figures)
        parts = {
            "first frame": figures[:1],
            f"mean of the next {count - 1}" if count > 2 else "second frame": figures[1:],
        }
        for title, part in (
            {"refined" + f", mean of {count}" * (count > 1): figures} if self._refined else parts
        ).items():
            if part:
                true, estimated, seconds = map(_mean, zip(*part, strict=True))
                errors = [f"{_decibels(true)} true"] if true is not None else []
                errors += [f"{_decibels(estimated)} estimated"] if estimated is not None else []
                time = f"; {1000 * seconds:.0f} ms" if seconds is not None else ""
                say(f"{label}{': ' * bool(label)}{title}: NMSE {', '.join(errors) or 'unknown'}{time}")


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def _median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.median(known) if known else None


def _decibels(ratio: float) -> str:
    return f"{10 * math.log10(ratio):.1f} dB" if ratio > 0 else "-inf dB"
