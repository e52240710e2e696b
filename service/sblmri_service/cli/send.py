"""sblmri send."""

import asyncio
import math
import sys
import time
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sblmri import Frame, InvalidInputError, SolverError
from sblmri.data.file_errors import FileError
from sblmri.io.solved import Stage
from sblmri.reconstruction.collecting import SolvedFrame
from sblmri.reconstruction.figures import Figures, energy
from sblmri.solvers.compilation import COMPILING
from sblmri_service.cli.flags import (
    OUTPUT_HELP,
    FileFlags,
    KspaceFlags,
    OutputFlags,
    Refine,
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
    refine: Refine = False,
    saving: OutputFlags,
    file: FileFlags,
    kspace: KspaceFlags,
    simulation: SimulationFlags,
    solver: SolverFlags,
) -> None:
    """Stream a file into a server, as one scan with a session for each slice, echo and set.

    Images are undersampled first, as by `sblmri simulate`, and serve as the reference.
    """
    from sblmri.reconstruction.solving import total_frames
    from sblmri_service.cli.inputs import open_input, refinable
    from sblmri_service.cli.outputs import Outputs, Targets, inputs_of
    from sblmri_service.client import Client
    from sblmri_service.feeding.feeder import Source as Series
    from sblmri_service.feeding.origin import Origin

    if rate is not None and not 1e-3 <= rate <= math.inf:
        raise InvalidInputError("--rate", "0.001 frames a second or more", str(rate))
    outputs, options = Outputs(Targets(output, **vars(saving)), inputs_of([source])), given(solver)
    found = open_input(source, file, kspace, simulation)
    refinable(found, options, refine)
    stage: Stage = "refined" if refine else "live"
    token = decode_text(token_file.read_bytes()) if token_file else None
    with _naming_the_token(), Client(url, token) as client, outputs.writing(found, stage) as collected:
        # A file that turns out damaged half way must not leave half a scan.
        with progress("checking", total_frames(found)) as advance:
            notes = [[_noted(frame) for frame in counted(series.frames(), advance)] for series in found]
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
            refine=refine,
        )
        with progress("sending", sum(map(len, notes))) as advance:
            sessions = asyncio.run(_feed(client, _page(url), origin, sources, advance))
        failures = []
        with progress("refining" if refine else "collecting", sum(map(len, notes))) as advance:
            for index, session in enumerate(sessions):
                for result in counted(_results(session, refine), advance):
                    if result["status"] != "done":
                        failures.append(f"frame {result['index']}: {result['error'] or result['status']}")
                    # A volume's planes are weighed by their images.
                    wanted = [*collected.arrays, *["image"] * bool(found[index].plane_of)] * (not failures)
                    collected.add(index, _fetched(notes[index][result["index"]], session, result, wanted, refine))
        show_summary(collected, [stage] * len(found))
        if failures:
            raise SolverError(
                f"{len(failures)} of {sum(map(len, notes))} frames failed on the server; first {failures[0]}"
            )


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


def _noted(frame: Frame) -> SolvedFrame:
    """What the sender knows of a frame before it is solved."""
    reference_energy = None if frame.reference is None else energy(frame.reference)
    return SolvedFrame(Figures(warnings=frame.warnings, reference_energy=reference_energy), frame.stamp)


def _fetched(
    noted: SolvedFrame, session: "Session", result: dict[str, Any], wanted: Container[object], refined: bool
) -> SolvedFrame:
    """The noted frame, with the server's `result` and the `wanted` arrays."""
    image = session.image(result["index"], refined=refined) if "image" in wanted else None
    std = session.std(result["index"], refined=refined) if "std" in wanted else None
    figures = noted.figures._replace(
        **{name: result[name] for name in ("nmse", "estimated_nmse", "seconds")},
        warnings=tuple(dict.fromkeys([*noted.figures.warnings, *result["warnings"]])),
        energy=None if image is None else energy(image),
    )
    return noted._replace(figures=figures, image=image, std=std)


def _await_first_result(client: "Client", session: "Session") -> None:
    while not (info := client.session(session.id).info)["finished"]:
        if info["compiling"]:
            say(f"on the server: {COMPILING}", sys.stderr)
            return
        time.sleep(POLL_SECONDS)


def _results(session: "Session", refined: bool) -> Iterator[dict[str, Any]]:
    if not refined:
        return session.results()
    if (refinement := session.refine())["status"] != "done":
        raise ServerError(f"the refinement of session {session.id} was {refinement['status']} on the server")
    return (session.result(index, refined=True) for index in range(refinement["frames"]))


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
