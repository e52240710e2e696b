"""BLAS on one thread, so that an image does not depend on the number of cores.

OpenBLAS rounds differently when it splits a product or a factorisation among threads, and its thread count belongs to
the whole process. A plain `threadpool_limits` block would restore the count when the first of two overlapping solves
ends, in the middle of the second. So the count stays at one until the last solve leaves.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_counts_before: list[int] = []
_holders = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _holders
    with _lock:
        if not _holders:
            _counts_before[:] = [library.num_threads for library in _libraries()]
        # Each holder sets the count, since under OpenMP and in MKL it belongs to the calling thread.
        for library in _libraries():
            _set_threads(library, 1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                for library, count in zip(_libraries(), _counts_before, strict=True):
                    _set_threads(library, count)


def _set_threads(library: LibController, count: int) -> None:
    """Recent threadpoolctl obeys only the first thread to set a count, and silently ignores others, until released."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
