"""Telling when the kernels are really being compiled, which takes many seconds, once after an installation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

COMPILING = "Compiling the solver for this computer. This happens once, and can take a minute."


@contextmanager
def on_compilation(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify`, once, if Numba compiles anything meanwhile. Loading from its cache does not count."""
    from numba.core import event

    class FirstCompilation(event.Listener):
        seen = False

        def on_start(self, _: event.Event) -> None:
            if not self.seen:
                self.seen = True
                notify()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", FirstCompilation()):
        yield
