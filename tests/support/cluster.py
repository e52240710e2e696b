"""A real Dask scheduler and its worker processes, every socket on 127.0.0.1, for tests and benchmarks."""

import json
import subprocess
import sys

from tests.support.server import free_port, wait_until

# Without the second address, Dask serves its status pages on every interface even when it has no dashboard.
LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, folder):
        self.address = f"tcp://127.0.0.1:{free_port()}"
        self.workers = {}
        self.processes = []
        self._folder = folder

    def __enter__(self):
        self.start_scheduler()
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()

    def start_scheduler(self):
        announcement = self._folder / f"scheduler-{len(self.processes)}.json"
        port = self.address.rpartition(":")[2]
        self.scheduler = self._start("dask_scheduler", "--port", port, "--scheduler-file", announcement)
        try:
            wait_until(announcement.exists)
        except BaseException:
            self.__exit__()
            raise

    def add_worker(self, threads=1):
        port = free_port()
        options = ["--worker-port", port, "--nthreads", threads, "--no-nanny", "--local-directory", self._folder]
        self.workers[f"tcp://127.0.0.1:{port}"] = self._start("dask_worker", self.address, *options)

    def _start(self, program, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{program}", *map(str, arguments), *LOOPBACK_ONLY]
        with (self._folder / f"{program}-{len(self.processes)}.log").open("w") as log:
            self.processes.append(subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log))
        return self.processes[-1]


def logged(server, message):
    """The server's log entries with this message."""
    lines = [line for line in server.log().splitlines(keepends=True) if line.startswith("{") and line.endswith("}\n")]
    return [entry for entry in map(json.loads, lines) if entry["message"] == message]
