"""Many sessions and viewers on one server for minutes: does anything fail, and does its memory stay flat?

Every eighth session follows the paper's protocol; the others send 64×64 two-coil k-space. A viewer follows one
session's events, checks their order, and fetches each image. Nothing is retried. It all runs on 127.0.0.1, ends by
itself, and exits with 1 on an error or if memory grew by more than a tenth after the first third of the run.
The defaults store about 2 GB in a temporary folder.

Beside the latency stand the solver's share of it, and a bare fsync and a bare sleep in this process. When those two
are slow as well, the disk or the machine has stalled, and not the server. Then come the cores that the server and this
load use, and those lost to other programs or to the host: as their sum nears the machine's, frames queue.
`--rivals N` starts so many busy processes for the last third, to show that.
"""

import itertools
import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np
import psutil

from benchmarks.common import argument_parser, hardware_line, milliseconds, print_table, running_server
from benchmarks.loads import PAPER, Load, folder_bytes, solved
from sblmri import Frame
from sblmri.simulation.undersampling import Undersampling
from sblmri_service import Client, Session
from tests.support.server import Server

SMALL_HEART = Load("64×64, 2 coils", 64, Undersampling(coils=2))
READINGS = 6
PROBE_SECONDS = 0.05
MOST_GROWTH = 0.1
MOST_STORED_BYTES = 8e9
LEAST_FREE_BYTES = 1e9


class Soak:
    def __init__(self, server: Server, seconds: float, rate: float) -> None:
        self.errors: list[str] = []
        self.latencies: list[tuple[float, float]] = []
        self.probes: list[tuple[float, float]] = []
        self.views: list[int] = []
        self.memory: list[float] = []
        self._server = server
        self._seconds = seconds
        self._rate = rate
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []

    def start(self, job: Callable, *arguments: object) -> None:
        def run() -> None:
            try:
                with Client(self._server.url, retry_seconds=0) as client:
                    job(client, *arguments)
            except Exception as error:
                self.errors.append(f"{job.__name__}: {error!r}")

        self._threads.append(threading.Thread(target=run, daemon=True))
        self._threads[-1].start()

    def send(self, client: Client, session_id: str, frames: Iterator[Frame], offset: float) -> None:
        session, began = client.session(session_id), time.monotonic()
        for index, frame in enumerate(itertools.islice(frames, round(self._seconds * self._rate))):
            if self._stop.wait(max(0, began + (index + offset) / self._rate - time.monotonic())):
                return
            self.latencies.append(solved(session, frame))

    def view(self, client: Client, session_id: str) -> None:
        session = client.session(session_id)
        for index, result in enumerate(session.results(follow=True)):
            if self._stop.is_set():
                return
            if result["index"] != index or not np.isfinite(session.image(index)).all():
                raise RuntimeError(f"frame {index} came out of order, or has a bad image")
            self.views.append(index)

    def probe(self, _: Client) -> None:
        """The time that a small fsync takes, and by how much a short sleep overruns."""
        with (self._server.data_dir / "probe").open("wb", buffering=0) as file:
            while not self._stop.is_set():
                began = time.perf_counter()
                time.sleep(PROBE_SECONDS)
                woken = time.perf_counter()
                file.write(bytes(4096))
                os.fsync(file.fileno())
                self.probes.append((time.perf_counter() - woken, woken - began - PROBE_SECONDS))

    def readings(self, rivals: int, stack: ExitStack) -> Iterator[list[object]]:
        """A row of the table for each sixth of the run."""
        server, began, counted = self._server, time.monotonic(), 0
        for reading in range(1, READINGS + 1):
            for _ in range(rivals if 3 * (reading - 1) == 2 * READINGS else 0):
                stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
            samples, before = [server.memory_bytes()], clocks(server)
            while time.monotonic() < began + reading * self._seconds / READINGS:
                time.sleep(min(1, self._seconds / READINGS / 4))
                samples.append(server.memory_bytes())
                free = shutil.disk_usage(self._server.data_dir).free
                if folder_bytes(self._server.data_dir) > MOST_STORED_BYTES or free < LEAST_FREE_BYTES:
                    self.errors.append("stopped early, to spare the disk")
                    return
            self.memory.append(np.median(samples) / 2**20)
            recent = self.latencies[counted:]
            counted += len(recent)
            probes, self.probes = self.probes, []
            tails = [np.percentile(times or [(np.nan, np.nan)], 99, axis=0) for times in (recent, probes)]
            slowest = map(milliseconds, np.ravel(tails))
            seconds, *spent = clocks(server) - before
            cores = (f"{max(0, each) / seconds:.2f}" for each in spent)
            median = milliseconds(np.median([latency for latency, _ in recent] or np.nan))
            counts = [
                counted,
                len(self.views),
                median,
                *slowest,
                *cores,
                f"{self.memory[-1]:.0f} MiB",
                psutil.Process(server.pid).num_fds(),
            ]
            yield [f"{time.monotonic() - began:.0f} s", *counts, len(self.errors)]

    def finish(self, sessions: list[Session]) -> None:
        """Let the senders end, and then delete the sessions, which ends the viewers."""
        self._stop.set()
        self._join(self._threads[-len(sessions) :])
        for session in sessions:
            session.delete()
        self._join(self._threads)
        self.errors += [line for line in self._server.log().splitlines() if '"level": "error"' in line]

    def _join(self, threads: list[threading.Thread]) -> None:
        deadline = time.monotonic() + 60
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
            if thread.is_alive():
                self.errors.append("a sender or viewer hangs")


def clocks(server: Server) -> np.ndarray:
    """Seconds by the clock, and the processor's: of the server, of this load, and of all else."""
    times, ours = psutil.cpu_times(), [server.cpu_seconds(), time.process_time()]
    busy = sum(getattr(times, name, 0) for name in ("user", "nice", "system", "irq", "softirq", "steal"))
    return np.array([time.monotonic(), *ours, busy - sum(ours)])


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--sessions", type=int, default=16)
    parser.add_argument("--viewers", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--rate", type=float, default=3, help="frames a second in each session")
    parser.add_argument("--rivals", type=int, default=0, help="busy processes in the last third")
    arguments = parser.parse_args()

    print(hardware_line())
    with running_server() as (server, client):
        streams = [(SMALL_HEART if (n + 1) % 8 else PAPER).begin(client) for n in range(arguments.sessions)]
        sessions = [session for session, _ in streams]
        soak = Soak(server, arguments.seconds, arguments.rate)
        soak.start(soak.probe)
        for session in itertools.islice(itertools.cycle(sessions), arguments.viewers):
            soak.start(soak.view, session.id)
        for number, (session, frames) in enumerate(streams):
            soak.start(soak.send, session.id, frames, number / len(streams))
        counts = ["After", "Frames solved", "Images viewed", "Median latency"]
        tails = ["99th percentile", "Solver", "Bare fsync", "Bare sleep"]
        use = ["Cores: server", "Load", "Others", "Server's memory", "Open files", "Errors"]
        with ExitStack() as stack:
            print_table([*counts, *tails, *use], soak.readings(arguments.rivals, stack))
        soak.finish(sessions)

    growth = soak.memory[-1] / soak.memory[2] - 1 if len(soak.memory) == READINGS else float("nan")
    print(
        f"{arguments.sessions} sessions and {arguments.viewers} viewers for {arguments.seconds:g} s: "
        f"{len(soak.latencies)} frames, {len(soak.errors)} errors, memory {growth:+.1%} after the first third.",
        *soak.errors[:20],
        sep="\n",
    )
    sys.exit(bool(soak.errors) or not growth <= MOST_GROWTH)


if __name__ == "__main__":
    main()
