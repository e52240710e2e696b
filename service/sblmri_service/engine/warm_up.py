"""Loading the compiled k-space solver, and the wait when it has to be compiled first."""

import gc
import importlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from sblmri import Settings
from sblmri.solvers import step as sequence
from sblmri.solvers.compilation import COMPILING, on_compilation
from sblmri_service.engine.hosts import Host


class WarmUp:
    """The side of the process that solves."""

    def __init__(self) -> None:
        self._importing = threading.Lock()
        self._warming = threading.Lock()
        self._warm = False

    def load_dense_solver(self) -> None:
        """One thread at a time, and before the compiler: two threads that import SciPy at once can deadlock."""
        with self._importing:
            importlib.import_module("sblmri.solvers.dense.step")

    def load_kspace_solver(self, on_compile: Callable[[], None] = lambda: None) -> None:
        with self._warming:
            if not self._warm:
                self.load_dense_solver()
                with on_compilation(on_compile):
                    sequence.warm_up()
                gc.freeze()  # A full collection would walk all of the compiler's objects, and stall a frame to do it.
                self._warm = True


class Compilation:
    """The side of the server, which tells its user and counts no frame's time meanwhile."""

    def __init__(self) -> None:
        self.say: Callable[[str], None] = lambda _: None
        self._under_way = 0
        self._ended = float("-inf")

    def holds_up(self, settings: Settings) -> bool:
        """Whether a frame with these settings would now wait for a compilation."""
        return bool(self._under_way) and not settings.is_dense

    def counted_from(self, moment: float, settings: Settings) -> float:
        """`moment`, by the monotonic clock, or the end of a compilation since then, which is no frame's time."""
        return moment if settings.is_dense else max(moment, self._ended)

    async def warm_up(self, host: Host) -> None:
        if await host.call(_has_to_compile):
            self.say(COMPILING)
            self._under_way += 1
            try:
                await host.call(_load)
            finally:
                self._under_way -= 1
                self._ended = time.monotonic()


WARM_UP, COMPILATION = WarmUp(), Compilation()


def _load() -> None:
    WARM_UP.load_kspace_solver()


def _has_to_compile() -> bool:
    """Begin to load the solver, and return as soon as that is known."""
    answer: Future[bool] = Future()

    def load() -> None:
        try:
            WARM_UP.load_kspace_solver(lambda: answer.set_result(True))
        except Exception as error:
            if not answer.done():
                answer.set_exception(error)
        if not answer.done():
            answer.set_result(False)

    threading.Thread(target=load, name="warm-up").start()
    return answer.result()
