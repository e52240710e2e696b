"""Loading the compiled k-space solver into this process, and the wait when it has to be compiled first."""

import gc
import importlib
import threading
import time
from collections.abc import Callable

from sblmri import Settings
from sblmri.solvers import step as sequence
from sblmri.solvers.compilation import COMPILING, on_compilation


class WarmUp:
    def __init__(self) -> None:
        self.say: Callable[[str], None] = lambda _: None
        self._compiling = False
        self._compiled_at = float("-inf")
        self._importing = threading.Lock()
        self._warming = threading.Lock()
        self._warm = False

    @property
    def begun(self) -> bool:
        return self._warm or self._warming.locked()

    def holds_up(self, settings: Settings) -> bool:
        """Whether a frame with these settings would now wait for a compilation."""
        return self._compiling and not settings.is_dense

    def counted_from(self, moment: float, settings: Settings) -> float:
        """`moment`, by the monotonic clock, or the end of a compilation since then, which is no frame's time."""
        return moment if settings.is_dense else max(moment, self._compiled_at)

    def load_dense_solver(self) -> None:
        """One thread at a time, and before the compiler: two threads that import SciPy at once can deadlock."""
        with self._importing:
            importlib.import_module("sblmri.solvers.dense.step")

    def load_kspace_solver(self) -> None:
        with self._warming:
            if self._warm:
                return
            self.load_dense_solver()
            try:
                with on_compilation(self._announce):
                    sequence.warm_up()
                gc.freeze()  # A full collection would walk all of the compiler's objects, and stall a frame to do it.
                self._warm = True
            finally:
                if self._compiling:
                    self._compiled_at, self._compiling = time.monotonic(), False

    def _announce(self) -> None:
        self._compiling = True
        self.say(COMPILING)


WARM_UP = WarmUp()
"""Compiled code belongs to the process, and so does this."""
