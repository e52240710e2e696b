"""What the service adds to a frame's solve: HTTP both ways, the checks, the fsync, the stored result and checkpoints.

256×256 phantom frames go one at a time through the Python client to a real server, back to back and then at a
scanner's pace. After its first frames the solver only sleeps and repeats its last result, so all processor time is the
service's own. The added time is a frame's round trip less its time in the solver.
"""

import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import argument_parser, hardware_line, milliseconds, print_table
from benchmarks.loads import folder_bytes
from sblmri.simulation.phantom import FRAME_SECONDS, beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import Client
from tests.support.server import Server

SHAPE = (256, 256)
DISTINCT_FRAMES, SOLVED_FRAMES = 12, 4
STREAMS = {
    "8 coils, 30% of the lines, with a reference": (Undersampling(coils=8), ("kspace", "lines", "reference")),
    "32 coils, 20% of the lines": (Undersampling(coils=32, fraction=0.2), ("kspace", "lines")),
}

RESTING_SOLVER = f"""
import time, sblmri_service.engine.embedded as embedded
real, outcomes = embedded.step, []
def step(state, measurements, threads):
    if len(outcomes) < {SOLVED_FRAMES}:
        outcomes.append(real(state, measurements, threads=threads))
    time.sleep(0.02)
    return outcomes[-1]
embedded.step = step
if hasattr(embedded, "sequence"):
    embedded.sequence.prepare_ahead = lambda *_: None
"""


def measure(frames: list[dict[str, np.ndarray]], count: int, checkout: Path | None) -> Iterator[list[str]]:
    parts = [str(checkout.resolve() / part) for part in ("core", "service", "frontend")] if checkout else []
    env = {"PYTHONPATH": os.pathsep.join(parts)} if checkout else {}
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, env=env, prelude=RESTING_SOLVER) as server,
        Client(server.url) as client,
    ):
        session, process = client.create_session(SHAPE, operator="cartesian"), psutil.Process(server.pid)
        for fields in frames:
            session.send(**fields)

        def totals() -> np.ndarray:
            return np.array([sum(process.cpu_times()[:2]), time.process_time(), folder_bytes(Path(folder))])

        for pace, interval in (("back to back", 0), ("the scanner's", FRAME_SECONDS)):
            before, began, added = totals(), time.perf_counter(), []
            for index, fields in enumerate(itertools.islice(itertools.cycle(frames[1:]), count)):
                time.sleep(max(0, began + index * interval - time.perf_counter()))
                started = time.perf_counter()
                solving = session.send(**fields)["seconds"]
                added.append(time.perf_counter() - started - solving)
            *spent, stored = (totals() - before) / count
            times = map(milliseconds, [*np.percentile(added, [50, 99]), *spent])
            yield [pace, *times, f"{stored / 1e6:.2f} MB", f"{stored * 3600 / FRAME_SECONDS / 1e9:.0f} GB"]


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--frames", type=int, default=300, help="for each row")
    parser.add_argument("--release", type=Path, help="another checkout, whose server is measured too")
    options = parser.parse_args()
    print(hardware_line())

    def rows() -> Iterator[list[str]]:
        for name, (plan, sent) in STREAMS.items():
            simulated = [frame.fields() for frame in simulate(beating_heart(SHAPE, DISTINCT_FRAMES), plan)]
            frames = [simulated[0], *({field: fields[field] for field in sent} for fields in simulated[1:])]
            for checkout in [None, *filter(None, [options.release])]:
                for row in measure(frames, options.frames, checkout):
                    yield [name, "release" if checkout else "this", *row]

    costs = ["Added", "99th percentile", "Server's CPU", "Client's CPU", "Stored", "An hour's scan"]
    print_table(["Frame", "Server", "Pace", *costs], rows())


if __name__ == "__main__":
    main()
