"""What the benchmarks share: their arguments, Markdown output, and a real server to measure."""

import argparse
import os
import platform
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import psutil

from sblmri_service import Client
from tests.support.server import Server


def argument_parser(description: str | None, *, needs_data: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=_folder, required=needs_data, help="the folder of public MRI data")
    return parser


def add_choices(parser: argparse.ArgumentParser, flag: str, choices: Iterable[str]) -> None:
    """A flag that selects some of `choices`; all of them by default."""
    parser.add_argument(flag, nargs="+", choices=list(choices), default=list(choices), help="default: all")


@contextmanager
def running_server(*flags: str) -> Iterator[tuple[Server, Client]]:
    """`sblmri serve` on loopback with an empty store, and a client of it."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, *flags, env={"SBLMRI_WARM_UP": "true"}) as server,
        Client(server.url) as client,
    ):
        yield server, client


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as `rows` yields it."""
    print("", _table_line(header), "|" + "---|" * len(header), sep="\n", flush=True)
    for row in rows:
        print(_table_line(row), flush=True)
    print(flush=True)


def hardware_line() -> str:
    """The machine, and its load: timings from a busy one mean little."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(names, platform.machine())}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"{platform.system()}, Python {platform.python_version()}; load average {psutil.getloadavg()[0]:.1f}."
    )


def decibels(value: float) -> str:
    return f"{value:.1f} dB".replace("-", "−")


def difference(value: float) -> str:
    return f"{value:+.1f} dB".replace("-", "−")


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.{0 if seconds >= 0.1 else 1}f} ms"


def _table_line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |"


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)
