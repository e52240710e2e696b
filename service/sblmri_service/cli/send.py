"""sblmri send."""

import asyncio
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sblmri import InvalidInputError, SolverError
from sblmri.data.file_errors import FileError
from sblmri.data.stamp import Stamp
from sblmri.solvers.compilation import COMPILING
from sblmri_service.cli.flags import (
    OUTPUT_HELP,
    FileFlags,
    KspaceFlags,
    MakingFlags,
    OutputFlags,
    SimulationFlags,
    SolverFlags,
    Source,
    flag,
    given,
    with_groups,
)
from sblmri_service.cli.report import counted, printable, progress, say, show_summary
from sblmri_service.errors import ServerError
from sblmri_service.text import decode_text

if TYPE_CHECKING:
    from sblmri_service.client import Client, Session
    from sblmri_service.feeding.feeder import Source as Series
    from sblmri_service.feeding.origin import Origin

POLL_SECONDS = 0.02


@with_groups
def send(
    source: Source,
    *,
    url: Annotated[str, flag("The server (http://127.0.0.1:8000).", "URL", "--url")] = "http://127.0.0.1:8000",
    token_file: Annotated[Path | None, flag("A file that holds the API token. Or set SBLMRI_TOKEN.", "FILE")] = None,
    name: Annotated[str | None, flag("The scan's name (INPUT's name).", "TEXT")] = None,
    rate: Annotated[float | None, flag("Send at most this many frames a second.", "FPS")] = None,
    output: Annotated[Path | None, flag(OUTPUT_HELP, "OUTPUT", "--output", "-o")] = None,
    making: MakingFlags,
    saving: OutputFlags,
    file: FileFlags,
    kspace: KspaceFlags,
    simulation: SimulationFlags,
    solver: SolverFlags,
) -> None:
    """Stream a file into a server, as one scan with a session for each slice, echo and set.

    Images are undersampled first, as by `sblmri simulate`, and serve as the reference.
    """
    from sblmri.reconstruction.collecting import SolvedFrame
    from sblmri.reconstruction.figures import Figures
    from sblmri.reconstruction.solving import total_frames
    from sblmri_service.cli.fetching import fetched, noted
    from sblmri_service.cli.inputs import open_input, refinable
    from sblmri_service.cli.outputs import Outputs, Targets, inputs_of
    from sblmri_service.client import Client
    from sblmri_service.feeding.feeder import Source as Series
    from sblmri_service.feeding.origin import Origin

    if rate is not None and not 1e-3 <= rate <= math.inf:
        raise InvalidInputError("--rate", "0.001 frames a second or more", str(rate))
    plan, options = making.plan(solver, simulation), given(solver)
    outputs = Outputs(Targets(output, **vars(saving), phases=plan.phases, draws=plan.draws), inputs_of([source]))
    found = open_input(source, file, kspace, simulation, seeds_draws=bool(plan.draws), phases=plan.phases)
    refinable(found, options, making.refine)
    assignments = plan.assignments(found)
    stage = assignments[0].stage
    token = decode_text(token_file.read_bytes()) if token_file else None
    with _naming_the_token(), Client(url, token) as client, outputs.writing(found, stage) as collected:
        # A file that turns out damaged half way must not leave half a scan.
        with progress("checking", total_frames(found)) as advance:
            notes = [[noted(frame) for frame in counted(series.frames(), advance)] for series in found]
        if not all(notes):
            raise FileError("the input holds no frames")
        title = printable(name or source.absolute().name)
        sources = [
            replace(Series.of(series, title, options), count=len(frames), interval=1 / rate if rate else 0)
            for series, frames in zip(found, notes, strict=True)
        ]
        origin = Origin(
            source="sender",
            file=printable(source.absolute().name),
            understood=printable(found[0].understood),
            reading=_plain(given(file) | given(kspace)),
            undersampling=_plain(given(simulation)),
            solver=options,
            refine=making.refine or stage == "refined",
        )
        with progress("sending", sum(map(len, notes))) as advance:
            sessions = asyncio.run(_feed(client, _page(url), origin, sources, advance))
        failures, total = list[SolverError](), total_frames(assignments) or sum(map(len, notes))
        with progress("collecting" if stage == "live" else "refining", total) as advance:
            for index, (session, assignment) in enumerate(zip(sessions, assignments, strict=True)):
                wanted = list(collected.arrays)
                if found[index].plane_of:
                    wanted.append("image")  # A volume's planes are weighed by their images.
                for frame in counted(fetched(session, assignment, notes[index], wanted), advance):
                    if isinstance(frame, SolverError):
                        failures.append(frame)
                        frame = SolvedFrame(Figures(), Stamp())
                    collected.add(index, frame)
        show_summary(collected, [assignment.stage for assignment in assignments])
        if failures:
            raise SolverError(f"{len(failures)} of {total} frames failed on the server; first {failures[0]}")


async def _feed(
    client: "Client", page: str, origin: "Origin", sources: "list[Series]", advance: Callable[[], None]
) -> "list[Session]":
    """The session of each source. Paced ones go one after another, so that the pace holds for the whole scan."""
    from sblmri_service.client.destination import RemoteDestination
    from sblmri_service.feeding.feeder import MOST_SIDE_BY_SIDE, Feeder, place_of

    def announce(session: "Session") -> None:
        if session.info["scan"] == session.id and len(sources) > 1:
            say(f"scan {session.id}: {page}/#/scans/{session.id}")
        if not session.info["plane_of"]:
            say(f"session {session.id}: {page}/#/sessions/{session.id}")

    def count(session: "Session", index: int) -> None:
        advance()
        if index == 0 and session.info["scan"] == session.id:
            _await_first_result(client, session)

    server = RemoteDestination(client, announce, count)
    feeder = Feeder(server, origin)
    await feeder.feed(sources, 1 if sources[0].interval else MOST_SIDE_BY_SIDE)
    await feeder.end("done")
    return [server.sessions[feeder.sessions[place_of(source.fields)]] for source in sources]


def _plain(flags: dict[str, Any]) -> dict[str, Any]:
    """A file is known by its name alone: the folders of this machine are no business of the server's."""
    files = ("maps", "trajectory", "sample_times", "field_map")
    return {name: Path(value).name if name in files else value for name, value in flags.items()}


def _await_first_result(client: "Client", session: "Session") -> None:
    while not (info := client.session(session.id).info)["finished"]:
        if info["compiling"]:
            say(f"on the server: {COMPILING}", sys.stderr)
            return
        time.sleep(POLL_SECONDS)


@contextmanager
def _naming_the_token() -> Iterator[None]:
    """The client's own message does not know of this command's flag."""
    try:
        yield
    except ServerError as error:
        if error.status != 401:
            raise
        message = "the server wants its API token, and got none or another: set SBLMRI_TOKEN, or give --token-file"
        raise ServerError(message, error.status) from None


def _page(url: str) -> str:
    return (url if "://" in url else f"http://{url}").rstrip("/")
