"""The part of `cluster` that runs inside a Dask worker: the embedded workers, behind a handler of its server."""

import copy
import importlib.metadata
import logging
import secrets
import time
from contextlib import suppress
from typing import Any

from sblmri import SblmriError
from sblmri.solvers.step import STATE_VERSION
from sblmri_service.engine.embedded import EmbeddedWorkers
from sblmri_service.engine.memory import return_freed_memory, reuse_large_blocks

logger = logging.getLogger(__name__)

OPERATION = "sblmri_session"
READY = "ready"

_hosted: list[EmbeddedWorkers] = []


def release() -> str:
    return f"sblmri {importlib.metadata.version('sblmri')} (state version {STATE_VERSION})"


def packed(*values: Any) -> list[Any]:
    """A message whose arrays Dask sends as they lie in memory."""
    from distributed.protocol import to_serialize

    return [to_serialize(value) for value in values]


def check_release(server_release: str) -> None:
    """Another release would give other images, so it is turned down."""
    if server_release != release():
        raise SblmriError(f"the server runs {server_release}, and a Dask worker {release()}")


def wait_for_live_frames() -> None:
    while any(workers.is_solving for workers in _hosted):
        time.sleep(0.002)


def enlist(server_release: str, dask_worker: Any) -> None:
    """Make a Dask worker take sessions."""
    check_release(server_release)
    if OPERATION not in dask_worker.handlers:
        reuse_large_blocks()
        workers = EmbeddedWorkers(dask_worker.state.nthreads)
        workers.warm_up_soon()
        _hosted.append(workers)

        async def host_session(comm: Any) -> Any:
            return await _host_session(workers, comm)

        dask_worker.handlers[OPERATION] = host_session


async def _host_session(workers: EmbeddedWorkers, comm: Any) -> Any:
    """Answer one session's calls with (value, exception) until its connection closes, and then forget its state."""
    from distributed.core import Status

    key = secrets.token_hex()
    methods: dict[str, Any] = {"load": workers.load, "step": workers.step, "snapshot": workers.snapshot}
    try:
        with suppress(OSError):
            await comm.write(READY)
            while True:
                method, *arguments = await comm.read()
                try:
                    # Arrays lie in the message wherever they fell, and compiled code wants them aligned and writable.
                    reply = packed(await methods[method](key, *copy.deepcopy(arguments)), None)
                except Exception as error:
                    logger.exception("a frame failed")
                    reply = packed(None, error)
                await comm.write(reply)
    finally:
        comm.abort()
        await workers.drop(key)
        return_freed_memory()
    return Status.dont_reply
