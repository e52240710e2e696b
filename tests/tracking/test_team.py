"""Two jobs on two threads: each is done once, and an error leaves nothing running."""

import threading
import time

import pytest

from sblmri.solvers.tracking.team import MIN_SHARED_PIXELS, Team

TEAM = Team(2, MIN_SHARED_PIXELS)


def test_each_half_is_done_exactly_once():
    done = []
    for _ in range(500):
        assert TEAM.both(lambda half: done.append(half) or half) == (0, 1)
    assert (done.count(0), done.count(1)) == (500, 500)


def test_the_partners_error_reaches_the_caller():
    started = threading.Event()

    def fail():
        started.set()
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        TEAM.pair(lambda: started.wait(30), fail)


def test_the_callers_error_waits_for_the_partner():
    started, finished = threading.Event(), threading.Event()

    def fail():
        assert started.wait(30)
        raise ZeroDivisionError

    def linger():
        started.set()
        time.sleep(0.05)
        finished.set()

    with pytest.raises(ZeroDivisionError):
        TEAM.pair(fail, linger)
    assert finished.is_set()
