"""Time without the waits for Numba, which compiles once after an install and otherwise loads its cache."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class SolverClock(threading.local):
    """Seconds that leave out this thread's waits for the compiler."""

    waited = 0.0
    depth = 0

    def __call__(self) -> float:
        return time.perf_counter() - self.waited


@contextmanager
def solver_clock() -> Iterator[SolverClock]:
    from numba.core import event

    clock = SolverClock()

    class LockListener(event.Listener):
        def on_start(self, _: Any) -> None:
            clock.waited -= time.perf_counter() * (clock.depth == 0)
            clock.depth += 1

        def on_end(self, _: Any) -> None:
            if clock.depth:
                clock.depth -= 1
                clock.waited += time.perf_counter() * (clock.depth == 0)

    with event.install_listener("numba:compiler_lock", LockListener()):
        yield clock
