"""A kernel's parts on several threads: each is done once, in its stage, and with a seat of its own."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from sblmri.solvers.compiled.numba_internals import this_call
from sblmri.solvers.compiled.thread_pool import PIXELS_PER_CORE, ThreadPool, handed_out, portion


@numba.njit(nogil=True, _nrt=False)
def rotate(task, rows, seats):
    """Each stage adds the row before, reversed: so it reads what other parts wrote."""
    if handed_out(task, this_call()):
        return
    for i in portion(task, rows.shape[1]):
        rows[task.stage + 1, i] += rows[task.stage, rows.shape[1] - 1 - i]
        seats[task.seat] = True


def holds(threads, count, runs=200):
    pool, seats = ThreadPool(threads, 64 * PIXELS_PER_CORE), np.zeros(64, bool)
    for run in range(runs):
        rows = np.zeros((5, count), np.int64)
        rows[0] = run + np.arange(count)
        pool.run(rotate, rows, seats, stages=4)
        assert (rows[::2] == rows[0]).all()
        assert (rows[1::2] == rows[0, ::-1]).all()
    assert not seats[pool.size :].any()


@pytest.mark.parametrize(("threads", "count"), [(1, 3), (2, 1), (2, 5000), (7, 3), (4, 5000), (64, 100)])
def test_each_part_is_done_exactly_once_and_after_the_stage_before(threads, count):
    holds(threads, count)


@numba.njit(nogil=True, _nrt=False)
def fail_at(task, count, place):
    if handed_out(task, this_call()):
        return
    if place in portion(task, count):
        raise ValueError


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_failure_in_any_part_is_raised_and_the_pool_works_on(threads):
    for place in (0, 500, 999):
        with pytest.raises(RuntimeError, match="kernel failed"):
            ThreadPool(threads, 64 * PIXELS_PER_CORE).run(fail_at, 1000, place)
    holds(threads, 100, 2)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs an affinity")
def test_a_pool_has_only_the_cores_that_the_process_may_use():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert ThreadPool(None, 64 * PIXELS_PER_CORE).size == 1
    finally:
        os.sched_setaffinity(0, cores)


def test_callers_in_several_threads_keep_to_their_own_work():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(holds, [2, 3, 2, 4], [5000, 4000, 10, 3000]))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_has_a_pool_too():
    holds(2, 5000, 1)
    child = multiprocessing.get_context("fork").Process(target=holds, args=(2, 5000))
    child.start()
    child.join(60)
    assert child.exitcode == 0
