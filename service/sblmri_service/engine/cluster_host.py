"""The part of `cluster` that runs inside a Dask worker: a pool of threads, as an actor."""

import asyncio
import copy
import logging
import threading
import time
from collections import defaultdict
from typing import Any

from sblmri import SblmriError
from sblmri.solvers.step import STATE_VERSION
from sblmri.version import __version__
from sblmri_service.engine.memory import reuse_large_blocks
from sblmri_service.engine.pool import Pool
from sblmri_service.engine.warm_up import WARM_UP

logger = logging.getLogger(__name__)

_steps_under_way: set[str] = set()


def release() -> str:
    return f"sblmri {__version__} (state version {STATE_VERSION})"


def check_release(server_release: str) -> None:
    """Another release would give other images, so it is turned down."""
    if server_release != release():
        raise SblmriError(f"the server runs {server_release}, and a Dask worker {release()}")


def wait_for_live_frames() -> None:
    """For a task on the same worker, to let them go first."""
    while _steps_under_way:
        time.sleep(0.002)


class SessionHost:
    """One server's sessions on one worker. Dask drops it, with their states, when that server goes.

    Its methods are coroutines, since Dask gives all other methods of all actors a single thread.
    """

    def __init__(self, server_release: str, threads: int) -> None:
        check_release(server_release)
        reuse_large_blocks()
        self._workers = Pool(threads)
        threading.Thread(target=WARM_UP.load_kspace_solver, name="warm-up").start()  # No event loop runs here.
        self._locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def call(self, method: str, key: str, *arguments: Any) -> tuple[Any, Exception | None]:
        """A method of `Workers`. An exception is returned, so that the server can tell it from a lost connection."""
        async with self._locks[key]:
            _steps_under_way.add(key)
            try:
                # Arrays lie in the message wherever they fell, and compiled code wants them aligned and writable.
                return await getattr(self._workers, method)(key, *copy.deepcopy(arguments)), None
            except Exception as error:
                logger.exception("a frame failed")
                return None, error
            finally:
                _steps_under_way.discard(key)

    async def drop(self, key: str) -> None:
        await self.call("drop", key)
        del self._locks[key]
