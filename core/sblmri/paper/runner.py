"""An experiment's runs, spread over processes. The scores do not depend on how many there are."""

import multiprocessing
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.pool import Pool

import numpy as np

from sblmri.operators.blas import single_threaded_blas
from sblmri.paper.experiments import EXPERIMENTS, Conditions
from sblmri.paper.trials import METHODS


@contextmanager
def workers(count: int) -> Iterator[Pool | None]:
    """A pool that Ctrl-C ends at once, or None where this process is to do the work."""
    if count == 1:
        yield None
        return
    with multiprocessing.get_context("spawn").Pool(count, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield pool


def scores(number: int, conditions: Conditions, runs: int, pool: Pool | None = None) -> Iterator[np.ndarray]:
    """The scores at each x: for each of `METHODS` in run 0, then in run 1, and so on."""
    tasks = ((run, method) for run in range(runs) for method in METHODS)
    return (map if pool is None else pool.imap)(partial(_score, number, conditions), tasks)


def _score(number: int, conditions: Conditions, task: tuple[int, str]) -> np.ndarray:
    with single_threaded_blas():
        return EXPERIMENTS[number].run(conditions, *task)
