"""What a Dask cluster adds to a frame, what a frame costs the API process and its disk, and what a dead worker costs.

A scheduler and two workers run on 127.0.0.1. Overhead is the time through HTTP less the time in the solver.
"""

import itertools
import statistics
import tempfile
from pathlib import Path

import psutil

from benchmarks.common import add_choices, argument_parser, hardware_line, milliseconds, print_table, running_server
from benchmarks.loads import LOADS, Load, folder_bytes, solved
from sblmri.solvers.cores import usable_cores
from sblmri_service import Client
from tests.support.cluster import Cluster, logged
from tests.support.server import Server


def measure(server: Server, client: Client, load: Load, frames: int) -> tuple[float, float, float]:
    """For each frame: the median overhead, the server's CPU seconds, and the bytes stored."""
    session, later = load.begin(client)
    process = psutil.Process(server.pid)
    cpu = sum(process.cpu_times()[:2])
    times = [solved(session, frame) for frame in itertools.islice(later, frames)]
    cpu, stored = sum(process.cpu_times()[:2]) - cpu, folder_bytes(server.data_dir)
    session.delete()
    return statistics.median(total - solver for total, solver in times), cpu / frames, stored / (frames + 1)


def seconds_after_a_kill(cluster: Cluster, server: Server, client: Client, load: Load, frames: int) -> float:
    session, later = load.begin(client)
    for frame in itertools.islice(later, frames):
        solved(session, frame)
    cluster.workers[logged(server, "session placed")[-1]["worker"]].kill()
    return solved(session, next(later))[0]


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    add_choices(parser, "--loads", LOADS)
    parser.add_argument("--frames", type=int, default=150, help="frames timed in each session")
    arguments = parser.parse_args()
    loads = [LOADS[name] for name in arguments.loads]

    def row(load: Load) -> list[str]:
        pooled, _, _ = measure(*local, load, arguments.frames)
        overhead, cpu, stored = measure(*remote, load, arguments.frames)
        times = map(milliseconds, (pooled, overhead, overhead - pooled, cpu))
        return [load.name, *times, f"{1 / cpu:.0f}", f"{stored / 1e6:.2f} MB"]

    print(hardware_line())
    with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        cluster.add_worker(usable_cores())
        cluster.add_worker(usable_cores())
        with running_server() as local, running_server("--scheduler", cluster.address) as remote:
            header = ["Frame", "Overhead, own workers", "On Dask", "Dask adds", "API process's CPU"]
            print_table([*header, "Frames a second for one API core", "Stored"], map(row, loads))
            pause = seconds_after_a_kill(cluster, *remote, loads[-1], arguments.frames)
            print(f"With its worker killed, the next frame ({loads[-1].name}) took {pause:.1f} s, replay included.")


if __name__ == "__main__":
    main()
