"""The refining process from the inside. Jobs come on standard input, and reports go back, as lines of JSON."""

import json
import logging
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from sblmri import Result, SblmriError, Settings
from sblmri.solvers.step import warm_up
from sblmri_service.engine.outcome import describe
from sblmri_service.engine.refinement.job import Executor, Task, refine_stored, timed
from sblmri_service.logs import configure_logging
from sblmri_service.store.session import SessionStore

logger = logging.getLogger(__name__)


def main() -> None:
    configure_logging("warning")
    reports = os.fdopen(os.dup(sys.stdout.fileno()), "w", buffering=1)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Whatever a library prints must not pass for a report.
    jobs: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_take_jobs, args=(jobs,), daemon=True).start()
    while True:
        for report in _carry_out(**json.loads(jobs.get())):
            print(json.dumps(report), file=reports)


def _take_jobs(jobs: SimpleQueue[str]) -> None:
    """The pipe closes when the server ends, even by `kill -9`, and this process ends with it."""
    for line in sys.stdin:
        jobs.put(line)
    os._exit(0)


def _carry_out(
    folder: str, settings: dict[str, Any], frames: int, threads: int, scheduler: str | None
) -> Iterator[dict[str, Any]]:
    store = SessionStore(Path(folder), Settings(**settings))
    execute: Executor = partial(_here, threads)
    store.refined.hold()
    try:
        if scheduler is not None:
            from sblmri_service.engine.refinement.cluster import on_cluster

            execute = partial(on_cluster, scheduler)
        for finished in refine_stored(store, frames, execute):
            yield {"finished": finished}
        ending = {"status": "done"}
    except Exception as error:
        logger.error("a refinement failed", exc_info=not isinstance(error, SblmriError), extra={"cause": str(error)})
        ending = {"status": "failed", "error": describe(error)}
    store.refined.release()
    yield ending


def _here(threads: int, tasks: Iterable[Task]) -> Iterator[tuple[list[Result], float]]:
    warm_up()
    return (timed(task, threads) for task in tasks)
