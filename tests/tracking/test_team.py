"""A kernel's parts on several threads: each is done once, in its stage, and with a seat of its own."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from sblmri.solvers.tracking.compiled.native import this_call
from sblmri.solvers.tracking.compiled.team import PIXELS_PER_CORE, Team, handed_out, portion


@numba.njit(nogil=True, _nrt=False)
def rotate(task, rows, seats):
    """Each stage adds the row before, reversed: so it reads what other parts wrote."""
    if handed_out(task, this_call()):
        return
    for i in portion(task, rows.shape[1]):
        rows[task.stage + 1, i] += rows[task.stage, rows.shape[1] - 1 - i]
        seats[task.seat] = True


def holds(threads, count, runs=200):
    team, seats = Team(threads, 64 * PIXELS_PER_CORE), np.zeros(64, bool)
    for run in range(runs):
        rows = np.zeros((5, count), np.int64)
        rows[0] = run + np.arange(count)
        team.run(rotate, rows, seats, stages=4)
        assert (rows[::2] == rows[0]).all()
        assert (rows[1::2] == rows[0, ::-1]).all()
    assert not seats[team.size :].any()


@pytest.mark.parametrize(("threads", "count"), [(1, 3), (2, 1), (2, 5000), (7, 3), (4, 5000), (64, 100)])
def test_each_part_is_done_exactly_once_and_after_the_stage_before(threads, count):
    holds(threads, count)


def test_callers_in_several_threads_keep_to_their_own_work():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(holds, [2, 3, 2, 4], [5000, 4000, 10, 3000]))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_has_a_team_too():
    holds(2, 5000, 1)
    child = multiprocessing.get_context("fork").Process(target=holds, args=(2, 5000))
    child.start()
    child.join(60)
    assert child.exitcode == 0
