"""What the service adds to a frame's solve: HTTP both ways, the checks, the fsync and the stored result.

256×256 phantom frames go one at a time through the Python client to a real server. The overhead is a frame's round
trip less its time in the solver. Beside it stands a bare write and fsync of the same bytes on the same disk.
"""

import itertools
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import argument_parser, hardware_line, milliseconds, print_table
from benchmarks.loads import folder_bytes
from sblmri import Frame
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import Client
from tests.support.server import Server

SHAPE = (256, 256)
SETTLING_FRAMES = 5


def bare_write_seconds(folder: Path, size: int) -> float:
    data, times = os.urandom(size), []
    with (folder / "bare").open("wb", buffering=0) as file:
        for _ in range(20):
            started = time.perf_counter()
            file.write(data)
            os.fsync(file.fileno())
            times.append(time.perf_counter() - started)
    return float(np.median(times))


def measure(client: Client, folder: Path, frames: list[Frame]) -> list[str]:
    session = client.create_session(SHAPE, operator="cartesian")
    trips, solves = [], []
    for frame in frames:
        started = time.perf_counter()
        solves.append(session.send(frame)["seconds"])
        trips.append(time.perf_counter() - started)
    stored = folder_bytes(folder) / len(frames)
    session.delete()
    trip, solve = np.array(trips[SETTLING_FRAMES:]), np.array(solves[SETTLING_FRAMES:])
    size = sum(array.nbytes for array in frames[-1].fields().values())
    times = (
        *np.percentile(trip, [50, 99]),
        np.median(solve),
        np.median(trip - solve),
        bare_write_seconds(folder, size),
    )
    return [f"{size / 1e6:.2f} MB", *map(milliseconds, times), f"{stored / 1e6:.2f} MB"]


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--frames", type=int, default=200)
    count = parser.parse_args().frames
    images = list(itertools.islice(beating_heart(SHAPE), count))
    print(hardware_line())
    with tempfile.TemporaryDirectory() as name, Server(Path(name) / "data") as server, Client(server.url) as client:

        def row(coils: int, reference: bool) -> list[object]:
            frames = simulate(images, Undersampling(coils=coils))
            sent = [frame if reference else replace(frame, reference=None) for frame in frames]
            return [coils, "yes" if reference else "no", *measure(client, Path(name), sent)]

        print_table(
            [
                "Coils",
                "Reference",
                "Frame",
                "Round trip",
                "99th percentile",
                "Solver",
                "Overhead",
                "Bare fsync",
                "Stored",
            ],
            itertools.starmap(row, itertools.product((1, 8), (False, True))),
        )


if __name__ == "__main__":
    main()
