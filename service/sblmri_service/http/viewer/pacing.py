"""How much of the machine the page's work may take, given how hard the solver is pressed."""

import time

import numpy as np

from sblmri_service.engine import Engine
from sblmri_service.engine.cores import usable_cores

LOADS, RESTS = (0.45, 0.75), (7, 39)
"""A lane rests 7 times as long as it worked while the solver has time to spare, and up to 39 times when it has none.

A page asks for its next picture only when it has the last, so this also slows a browser that shares the machine.
"""

LOAD_SECONDS = 0.5
RECHECK_SECONDS = 0.02
"""Whether a frame is being solved is asked no more often than this, since it takes a look at every session."""


class Pacing:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._pairs_of_cores = max(1, usable_cores() / 2)
        self._busy, self._checked = False, 0.0
        self._load, self._since, self._solved = 0.0, time.monotonic(), engine.solver_seconds

    def rest_per_work(self) -> float:
        now, engine = time.monotonic(), self._engine
        if now > self._since + LOAD_SECONDS:
            self._load = (engine.solver_seconds - self._solved) / (now - self._since) / self._pairs_of_cores
            self._since, self._solved = now, engine.solver_seconds
        if now > self._checked + RECHECK_SECONDS:
            self._busy, self._checked = any(session.frames > session.finished for session in engine.sessions()), now
        return float(np.interp(self._load, LOADS, RESTS)) if self._busy or self._load > LOADS[0] else 0
