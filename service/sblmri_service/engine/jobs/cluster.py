"""A refinement's windows as ordinary Dask tasks."""

import secrets
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from sblmri import Result, SblmriError
from sblmri.data.errors import import_extra
from sblmri_service.engine import cluster_host
from sblmri_service.engine.jobs.work import Task, timed


def on_cluster(scheduler: str, tasks: Iterable[Task]) -> Iterator[tuple[list[Result], float]]:
    """One window for each of the workers' threads at a time. Dask runs a window again if its worker dies."""
    distributed, dask = import_extra("distributed", "cluster"), import_extra("dask", "cluster")
    try:
        client = distributed.Client(scheduler, set_as_default=False, name="sblmri refinement")
    except OSError as error:
        raise SblmriError(f"the Dask scheduler at {scheduler} does not answer") from error
    # A window travels inside its task, which can then outlive any worker, as scattered data cannot.
    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        running: deque[Any] = deque()
        for task in tasks:
            call = partial(_on_worker, cluster_host.release(), task)
            running.append(client.submit(call, key=f"refine_window-{secrets.token_hex(16)}"))
            while running and len(running) >= sum(client.nthreads().values()):
                yield _awaited(running.popleft())
        while running:
            yield _awaited(running.popleft())


def _awaited(future: Any) -> tuple[list[Result], float]:
    try:
        return future.result()
    except CancelledError as error:
        raise SblmriError("the Dask scheduler was lost; ask again, and the refinement goes on") from error


def _on_worker(server_release: str, task: Task) -> tuple[list[Result], float]:
    cluster_host.check_release(server_release)
    return timed(task, threads=1, pause=cluster_host.wait_for_live_frames)
