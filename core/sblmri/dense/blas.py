"""BLAS on one thread, so that an image does not depend on the number of cores.

OpenBLAS rounds differently when it splits a product or a factorisation among threads, and its thread count belongs to
the whole process. A plain `threadpool_limits` block would restore the count when the first of two overlapping solves
ends, in the middle of the second. So the first solve to arrive sets the limit, and the last to leave lifts it.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_libraries().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
