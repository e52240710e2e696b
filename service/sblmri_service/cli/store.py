"""sblmri store check, and sblmri store backup."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from sblmri_service.cli.report import counted, progress, say

if TYPE_CHECKING:
    from sblmri_service.store.check import Report

T = TypeVar("T")

store = typer.Typer(no_args_is_help=True, help="Verify, repair or copy a server's data directory.")

DataDir = Annotated[
    Path, typer.Option(envvar="SBLMRI_DATA_DIR", metavar="DIR", help="The data directory, as for `sblmri serve`.")
]
DEFAULT_DIRECTORY = Path("sblmri-data")


@store.callback()
def _quietly() -> None:
    """The report names all that the store would log."""
    logging.getLogger("sblmri_service").addHandler(logging.NullHandler())


@store.command()
def check(
    data_dir: DataDir = DEFAULT_DIRECTORY,
    repair: Annotated[bool, typer.Option("--repair", help="Rebuild what can be. Stop the server first.")] = False,
) -> None:
    """Read everything in a data directory, and name what is damaged.

    The server may be running. The exit status is 1 if damage is found, or with --repair if some is left.
    """
    if repair:
        from sblmri_service.engine import repair as repairing

        before, report = repairing.repair(data_dir, _with_bar)
        for line in _findings(before):
            say(f"found: {line}")
        _conclude(report, "lost", "repaired" if not before.is_sound else "sound")
    else:
        from sblmri_service.store import check as checking

        _conclude(checking.check(data_dir, _with_bar), "damaged", "sound", "; --repair rebuilds what it can")


@store.command()
def backup(
    destination: Annotated[Path, typer.Argument(help="A new or empty folder.", show_default=False)],
    data_dir: DataDir = DEFAULT_DIRECTORY,
) -> None:
    """Make a consistent copy of a data directory, and check it.

    The server may be running. To restore, serve the copy. The exit status is 1 if the copy holds damage.
    """
    from sblmri_service.store.backup import back_up

    copied = f"copied to {destination}"
    _conclude(back_up(data_dir, destination, _with_bar), "damaged", f"{copied}, and sound", f"; {copied} as they are")


def _with_bar(sessions: list[T]) -> Iterator[T]:
    with progress("Sessions", len(sessions)) as advance:
        yield from counted(sessions, advance)


def _findings(report: "Report") -> Iterator[str]:
    from sblmri_service.store.check import described

    yield from report.faults
    for session_id, damage in report.damage.items():
        name = report.sessions[session_id].name
        yield from (f"session {session_id}{f' ({name})' * bool(name)}: {line}" for line in described(damage))


def _conclude(report: "Report", label: str, if_sound: str, if_damaged: str = "") -> None:
    for line in _findings(report):
        say(f"{label}: {line}")
    for note in report.notes:
        say(f"note: {note}")
    counts = {"session": len(report.sessions), "frame": sum(record.frames for record in report.sessions.values())}
    held = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    if report.is_sound:
        say(f"{held}: {if_sound}")
        return
    places = [f"{len(report.damage)} of the sessions"] * bool(report.damage) + ["the catalog"] * bool(report.faults)
    say(f"{held}: damage in {' and '.join(places)}{if_damaged}")
    raise typer.Exit(1)
