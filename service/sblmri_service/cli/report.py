"""What a command tells the user while it works through frames."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TextIO

MOST_WARNINGS = 8


def printable(text: str) -> str:
    """One line with no control characters, which names in a file could otherwise send to the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.splitlines()))


def say(text: str, stream: TextIO | None = None) -> None:
    print(printable(text), file=stream or sys.stdout, flush=True)


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[Iterable[Any]], Iterator[Any]]]:
    """A bar on stderr, if that is a terminal, and the function through which its items are to be passed."""
    from rich import console
    from rich import progress as bars

    terminal = console.Console(stderr=True)
    title = bars.TextColumn("{task.description}", markup=False)
    columns = title, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    bar = bars.Progress(*columns, console=terminal, transient=True, redirect_stdout=False)
    task = bar.add_task(printable(description), total=total)

    def counted(items: Iterable[Any]) -> Iterator[Any]:
        for item in items:
            yield item
            bar.advance(task)

    with bar if terminal.is_terminal else nullcontext():
        yield counted


@dataclass
class Summary:
    """The errors, times and warnings of one series."""

    label: str
    true: list[float] = field(default_factory=list)
    estimated: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    warnings: dict[str, list[int]] = field(default_factory=dict)

    def add(self, nmse: float | None, estimated: float | None, seconds: float | None, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.warnings.setdefault(warning, []).append(len(self.seconds))
        for values, value in ((self.true, nmse), (self.estimated, estimated), (self.seconds, seconds)):
            values.append(math.nan if value is None else value)

    def show(self) -> None:
        prefix = f"{self.label}: " if self.label else ""
        for warning, indices in list(self.warnings.items())[:MOST_WARNINGS]:
            others = f" and {len(indices) - 1} more" if len(indices) > 1 else ""
            say(f"warning: {prefix}frame {indices[0]}{others}: {warning}", sys.stderr)
        if len(self.warnings) > MOST_WARNINGS:
            say(f"warning: {prefix}{len(self.warnings) - MOST_WARNINGS} further warnings are not shown", sys.stderr)
        for title, part in (("first frame", slice(1)), (f"mean of the next {len(self.seconds) - 1}", slice(1, None))):
            if (seconds := _mean(self.seconds[part])) is not None:
                true, estimated = _mean(self.true[part]), _mean(self.estimated[part])
                errors = [f"{_decibels(true)} true"] if true is not None else []
                errors += [f"{_decibels(estimated)} estimated"] if estimated is not None else []
                say(f"{prefix}{title}: NMSE {', '.join(errors) or 'unknown'}; {1000 * seconds:.0f} ms")


def _mean(values: list[float]) -> float | None:
    known = [value for value in values if not math.isnan(value)]
    return sum(known) / len(known) if known else None


def _decibels(ratio: float) -> str:
    return f"{10 * math.log10(ratio):.1f} dB" if ratio > 0 else "-inf dB"
