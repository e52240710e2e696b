"""One session's refinement, from its stored frames to its stored results. It goes on where an earlier try ended."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from sblmri import Result
from sblmri.solvers import step as sequence
from sblmri.solvers.refine import refine_window, survey, windows
from sblmri_service.engine.outcome import success
from sblmri_service.engine.replay import Inheritance, replayed
from sblmri_service.store.session import SessionStore

Task = Callable[..., list[Result]]
"""A window with all that it needs. It takes the keywords `threads` and `pause`."""

Executor = Callable[[Iterable[Task]], Iterator[tuple[list[Result], float]]]
"""Gives each task's results and seconds, in order, and draws only as many tasks as it is working on."""


def refine_stored(store: SessionStore, frames: int, execute: Executor) -> Iterator[int]:
    """Refine the first `frames`, and yield how many are on the disk as that grows. A failed frame stays failed."""
    solved = [t for t in range(frames) if store.read_result(t).status == "done"]
    job = np.array([frames, sequence.STATE_VERSION])
    surveyed, finished = store.refined.read_progress()
    if not np.array_equal(surveyed.pop("job", []), job):
        yield (finished := 0)
        surveyed = survey(store.settings, replayed(store, 0, frames, Inheritance())) if solved else {}
        store.refined.begin(surveyed | {"job": job})

    def copy_failures(stop: int) -> None:
        for t in range(finished, stop):
            store.refined.write_result(store.read_result(t), {}, durable=True)

    left = [window for window in windows(len(solved)) if solved[window.kept[-1]] >= finished]
    tasks = (
        partial(
            refine_window, store.settings, surveyed, [store.read_frame(solved[i]).measurements for i in w.frames], w
        )
        for w in left
    )
    for window, (results, seconds) in zip(left, execute(tasks), strict=True):
        for i, result in zip(window.kept, results, strict=True):
            if (t := solved[i]) >= finished:
                copy_failures(t)
                outcome = success(t, store.read_frame(t), result, seconds / len(results))
                store.refined.write_result(outcome.result, outcome.arrays, durable=i == window.kept[-1])
                finished = t + 1
        yield finished
    copy_failures(frames)
    yield frames


def timed(task: Task, threads: int, pause: Callable[[], None] | None = None) -> tuple[list[Result], float]:
    started = time.perf_counter()
    return task(threads=threads, pause=pause), time.perf_counter() - started
