"""A real server process on a free loopback port, for tests and benchmarks."""

import itertools
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil


def _own_ports():
    """Below those that the system gives to other sockets, and apart from the other test workers'."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(12_000 + worker, 32_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")))
    return itertools.cycle(random.SystemRandom().sample(ports, len(ports)))


_PORTS = _own_ports()


def free_port():
    """A port that stays free until its server has started."""
    for port in itertools.islice(_PORTS, 100):
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise RuntimeError("no free port on loopback")


def wait_until(condition, seconds=120):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} did not come true")
        time.sleep(0.05)
    return value


def has_ended(process):
    """Of a psutil process, which nobody may be left to reap."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Server:
    """`sblmri serve` with these flags. It keeps its port and its log when it is started again.

    `prelude` is Python that runs first in the server's process, to set a resource limit or plant a fault.
    `plant` runs first in its worker processes too, where the solver is. SBLMRI_DATA_DIR names the store for both.
    The k-space solver is loaded on demand, unless `env` sets SBLMRI_WARM_UP.
    """

    def __init__(self, data_dir, *flags, env=None, prelude="", plant=""):
        self.data_dir = Path(data_dir)
        self.flags = [str(flag) for flag in flags]
        self.env = env or {}
        self.prelude = prelude
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.process = None
        self._planted = tempfile.TemporaryDirectory() if plant else None
        if plant:
            Path(self._planted.name, "sitecustomize.py").write_text(plant)
            path = self.env.get("PYTHONPATH") or os.environ.get("PYTHONPATH")
            self.env = self.env | {"PYTHONPATH": os.pathsep.join(filter(None, [self._planted.name, path]))}
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        self.kill()
        self._log.close()
        if self._planted:
            self._planted.cleanup()

    @property
    def pid(self):
        return self.process.pid

    def children(self):
        return [child for child in psutil.Process(self.pid).children() if not has_ended(child)]

    def cpu_seconds(self):
        """Of the server and its living workers, as is `memory_bytes`."""
        return self._total(lambda process: sum(process.cpu_times()[:2]))

    def memory_bytes(self):
        return self._total(lambda process: process.memory_info().rss)

    def _total(self, measure):
        total = 0
        for process in [psutil.Process(self.pid), *self.children()]:
            with suppress(psutil.NoSuchProcess):
                total += measure(process)
        return total

    def start(self, wait=True):
        program = ["-m", "sblmri_service"]
        if self.prelude:
            program = ["-c", f"{self.prelude}\nimport runpy; runpy.run_module('sblmri_service', run_name='__main__')"]
        place = ["--host", "127.0.0.1", "--port", str(self.port), "--data-dir", str(self.data_dir)]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("SBLMRI_")}
        inherited |= {"SBLMRI_WARM_UP": "false", "SBLMRI_DATA_DIR": str(self.data_dir)}
        self.process = subprocess.Popen(
            [sys.executable, *program, "serve", *place, *self.flags],
            env=inherited | {name: str(value) for name, value in self.env.items()},
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
        )
        if wait:
            wait_until(self._is_listening)
        return self

    def stop(self):
        """SIGTERM. Returns the exit code."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def restart(self):
        self.kill()
        return self.start()

    def log(self):
        descriptor = self._log.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def _is_listening(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"the server ended with code {self.process.returncode}:\n{self.log()}")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
