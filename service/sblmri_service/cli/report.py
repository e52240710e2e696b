"""What a command tells the user while it works through frames."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TextIO

from sblmri import SblmriError
from sblmri.reconstruction.figures import Figures, mean, pooled, volumes, warning_lines
from sblmri.solvers.beat import summary

if TYPE_CHECKING:
    from sblmri.reconstruction.collecting import Collected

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


def described(error: BaseException) -> str:
    """A failure in one line. One that sblmri did not foresee keeps the name of its type."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    return str(error).strip() if isinstance(error, SblmriError | OSError) else f"{type(error).__name__}: {error}"


def show_summary(collected: "Collected", stages: Sequence[str]) -> int:
    """The errors and times of each series, but of a volume's planes together. It returns the count of warnings."""
    lines = warning_lines(collected.found, collected.figures)
    for line in lines[:MOST_WARNINGS]:
        say(f"warning: {line}", sys.stderr)
    if len(lines) > MOST_WARNINGS:
        say(f"warning: {len(lines) - MOST_WARNINGS} further warnings are not shown", sys.stderr)
    for members in (groups := volumes(collected.found)):
        series = collected.found[members[0]]
        label, unit = series.label, ""
        if series.plane_of:
            label = "whole volume" + f", echo {series.contrast}, set {series.set}" * (len(groups) > 1)
            unit = " a plane"
        prefix = f"{label}: " * bool(label)
        if report := collected.beat_reports.get(members[0]):
            say(prefix + summary(report))
        frames = list(map(pooled, zip(*(collected.figures[index] for index in members), strict=False)))
        for title, part in _parts(frames, stages[members[0]]).items():
            if part:
                say(f"{prefix}{title}: {_figures(part, unit)}")
    return len(lines)


def _parts(frames: list[Figures], stage: str) -> dict[str, list[Figures]]:
    """A live scan's first frame has no past, and is no measure of the others."""
    count = len(frames)
    if stage != "live":
        return {stage + f", mean of {count}" * (count > 1): frames}
    return {"first frame": frames[:1], f"mean of the next {count - 1}" if count > 2 else "second frame": frames[1:]}


def _figures(frames: list[Figures], unit: str) -> str:
    ratios = {"true": mean(one.nmse for one in frames), "estimated": mean(one.estimated_nmse for one in frames)}
    errors = [f"{_decibels(ratio)} {name}" for name, ratio in ratios.items() if ratio is not None]
    seconds = mean(one.seconds for one in frames)
    return f"NMSE {', '.join(errors) or 'unknown'}" + ("" if seconds is None else f"; {1000 * seconds:.0f} ms{unit}")


def _decibels(ratio: float) -> str:
    return f"{10 * math.log10(ratio):.1f} dB" if ratio > 0 else "-inf dB"
