"""sblmri send."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sblmri import InvalidInputError, Settings, SolverError
from sblmri.data.series import MeasuredSeries
from sblmri_service.cli.flags import (
    OUTPUT_HELP,
    FileFlags,
    KspaceFlags,
    SimulationFlags,
    SolverFlags,
    Source,
    StdPath,
    flag,
    given,
    with_groups,
)
from sblmri_service.cli.report import Summary, printable, progress, say
from sblmri_service.text import decode_text

if TYPE_CHECKING:
    from sblmri_service.client import Session


@with_groups
def send(
    source: Source,
    *,
    url: Annotated[str, flag("The server (http://127.0.0.1:8000).", "URL", "--url")] = "http://127.0.0.1:8000",
    token_file: Annotated[Path | None, flag("A file that holds the API token. Or set SBLMRI_TOKEN.", "FILE")] = None,
    name: Annotated[str | None, flag("The session's name (INPUT's name).", "TEXT")] = None,
    rate: Annotated[float | None, flag("Send at most this many frames a second.", "FPS")] = None,
    output: Annotated[Path | None, flag(OUTPUT_HELP, "OUTPUT", "--output", "-o")] = None,
    std: StdPath = None,
    file: FileFlags,
    kspace: KspaceFlags,
    simulation: SimulationFlags,
    solver: SolverFlags,
) -> None:
    """Stream a file into a server, as a new session for each slice.

    Images are undersampled first, as by `sblmri simulate`, and serve as the reference.
    """
    from sblmri_service.cli.inputs import open_input
    from sblmri_service.cli.outputs import all_writing, image_outputs
    from sblmri_service.client import Client

    if rate is not None and not 1e-3 <= rate <= math.inf:
        raise InvalidInputError("--rate", "0.001 frames a second or more", str(rate))
    outputs = image_outputs(source, output, std)
    found = open_input(source, file, kspace, simulation)
    token = decode_text(token_file.read_bytes()) if token_file else None
    with Client(url, token) as client, all_writing(outputs, found):
        for series in found:
            Settings(series.shape, series.operator, **given(solver))
            # A file that turns out damaged half way must not leave half a session.
            with progress("checking", series.count) as counted:
                count = sum(1 for _ in counted(series.frames()))
            title = printable(", ".join(filter(None, (name or source.absolute().name, series.label))))
            settings = {"operator": series.operator, "name": title, "geometry": asdict(series.geometry)}
            session = client.create_session(series.shape, **settings, **given(solver))
            say(f"session {session.id}: {_page(url)}/#/sessions/{session.id}")
            summary, failures = Summary(series.label), []
            with progress(series.label or "sending", count) as counted:
                for result in counted(_results(session, series, rate)):
                    summary.add(result["nmse"], result["estimated_nmse"], result["seconds"], result["warnings"])
                    if result["status"] != "done":
                        failures.append(f"frame {result['index']}: {result['error'] or result['status']}")
                    for array, each in outputs.items() if not failures else ():
                        each.add(getattr(session, array)(result["index"]))
            summary.show()
            if failures:
                raise SolverError(f"{len(failures)} of {count} frames failed on the server; first {failures[0]}")
            for each in outputs.values():
                each.end_series()


def _results(session: "Session", series: MeasuredSeries, rate: float | None) -> Iterator[dict[str, Any]]:
    start = time.monotonic()
    for index, frame in enumerate(series.frames()):
        if rate:
            time.sleep(max(0, start + index / rate - time.monotonic()))
        yield session.send(frame)


def _page(url: str) -> str:
    return (url if "://" in url else f"http://{url}").rstrip("/")
