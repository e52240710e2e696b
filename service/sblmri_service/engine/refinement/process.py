"""The refining process from the outside.

It is a process so that it shares no interpreter lock with live frames, can be stopped at once, and can crash alone.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

# Ctrl-C reaches every process of the terminal, but it is for the server to end this one.
_PROGRAM = f"import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); from {__package__}.worker import main; main()"


class RefiningProcess:
    def __init__(self) -> None:
        self.gave_way = False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            creationflags=getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
        )

    def send(self, job: dict[str, Any]) -> None:
        assert self._process.stdin is not None
        with suppress(OSError):  # If it has died, the next report says so.
            print(json.dumps(job), file=self._process.stdin, flush=True)

    def next_report(self) -> dict[str, Any] | None:
        """Blocks. None once the process has ended."""
        assert self._process.stdout is not None
        line = self._process.stdout.readline()
        return json.loads(line) if line.endswith("\n") else None

    def give_way(self) -> None:
        """From now on, run only on cores that nothing else wants. The system does not let this be undone."""
        if self.gave_way:
            return
        self.gave_way = True
        with suppress(OSError):
            if sys.platform == "linux":
                # The policy is each thread's own, and new threads inherit it.
                os.sched_setscheduler(self._process.pid, os.SCHED_IDLE, os.sched_param(0))
                for thread in Path(f"/proc/{self._process.pid}/task").iterdir():
                    with suppress(ProcessLookupError):
                        os.sched_setscheduler(int(thread.name), os.SCHED_IDLE, os.sched_param(0))
            elif sys.platform != "win32":
                os.setpriority(os.PRIO_PROCESS, self._process.pid, 19)

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> int:
        """Blocks until it has ended, and returns its exit code."""
        with suppress(OSError), self._process:
            pass
        return self._process.wait()
