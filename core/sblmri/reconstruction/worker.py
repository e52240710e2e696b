"""A process that solves short series, whose small frames spend most of their time holding the interpreter's lock.

It is a plain subprocess. `multiprocessing` would either fork a process that has threads, or run the caller's script
again, which breaks one that has no `__main__` guard.
"""

import importlib
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from sblmri.reconstruction.clock import solver_clock
from sblmri.reconstruction.run import Assignment, Run, SolvedFrame

MAX_SERIES_BYTES = 2**26
"""Of a series' frames and results, which travel whole."""
RESULT_BYTES_PER_PIXEL = 13

# Ctrl-C reaches every process of the terminal, but it is for the caller to end this one.
_PROGRAM = f"import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); import {__name__} as worker; worker.main()"


class Worker:
    """The outside of the process, which ends when its input does."""

    def __init__(self, process: "subprocess.Popen[bytes]") -> None:
        self._process = process

    @classmethod
    def start(cls) -> Self | None:
        """None where Python is embedded in another program, such as MATLAB, or no process can be started."""
        if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
            return None
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            return cls(process)
        return None

    def wait_until_ready(self) -> bool:
        return self._exchange(None) is not None

    def solve(self, assignment: Assignment) -> list[SolvedFrame] | None:
        """None if the assignment is too large, or fails there. Solving it here then gives its images, or its error."""
        frames, size = [], 0
        for frame in assignment.read():
            frames.append(frame)
            size += RESULT_BYTES_PER_PIXEL * assignment.settings.pixels
            size += sum(getattr(value, "nbytes", 0) for value in (*vars(frame.measurements).values(), frame.reference))
            if size > MAX_SERIES_BYTES:
                return None
        return self._exchange(replace(assignment, frames=partial(iter, frames)))

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with suppress(OSError), self._process:
            pass
        self._process.wait()

    def _exchange(self, assignment: Assignment | None) -> Any:
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            pickle.dump(assignment, self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.kill()
            return None


def main() -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Whatever a library prints must not pass for a reply.
    importlib.import_module("sblmri.solvers.kspace_step")
    with solver_clock() as clock, suppress(EOFError):
        while True:
            assignment = pickle.load(sys.stdin.buffer)
            pickle.dump(
                list(Run(assignment, 1, lambda: None, clock)) if assignment else [], replies, pickle.HIGHEST_PROTOCOL
            )
            replies.flush()
