"""How much of the machine the page's work may take, given how hard the solver is pressed.

A page asks for its next picture only when it has the last, so a rest here also slows a browser on the same machine.
Without a GPU, that browser spends more on drawing a frame than the solver does on solving it (`benchmarks.viewer`).
"""

import time
from collections.abc import Callable

import numpy as np

from sblmri.reconstruction.cores import usable_cores
from sblmri_service.engine import Engine

LOADS, RESTS = (0.2, 0.45, 0.75), (0, 7, 39)
"""At these shares of the time in the solver, for each two cores, the page's work rests so many times its length."""

LOAD_SECONDS = 0.5


class Pacing:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pairs_of_cores = max(1, usable_cores() / 2)
        self._load, self._since, self._solved = 0.0, time.monotonic(), engine.solver_seconds

    def rest_per_work(self) -> float:
        now, solved = time.monotonic(), self._engine.solver_seconds
        if (elapsed := now - self._since) > LOAD_SECONDS:
            self._load = (solved - self._solved) / elapsed / self._pairs_of_cores
            self._since, self._solved = now, solved
        return float(np.interp(self._load, LOADS, RESTS))

    def rests(self) -> Callable[[], None]:
        """For long work in this thread: each call sleeps for the work done since the last."""
        began = time.thread_time()

        def rest() -> None:
            nonlocal began
            time.sleep(self.rest_per_work() * min(time.thread_time() - began, LOAD_SECONDS))
            began = time.thread_time()

        return rest
