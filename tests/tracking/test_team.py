"""Work in parts on several threads: each is done once, and an error leaves nothing running."""

import threading
import time

import pytest

from sblmri.solvers.tracking.compiled.team import PIXELS_PER_CORE, Team

TEAM = Team(2, 2 * PIXELS_PER_CORE)


@pytest.mark.parametrize(("threads", "parts"), [(1, 3), (2, 2), (2, 5), (7, 3), (4, 16)])
def test_each_part_is_done_exactly_once(threads, parts):
    team, done = Team(threads, 8 * PIXELS_PER_CORE), []
    for _ in range(100):
        assert team.each(lambda part: done.append(part) or part, parts) == list(range(parts))
    assert sorted(done) == sorted(100 * list(range(parts)))


def test_the_partners_error_reaches_the_caller():
    started = threading.Event()

    def fail():
        started.set()
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        TEAM.each(lambda part: fail() if part else started.wait(30), 2)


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
        TEAM.each(lambda part: linger() if part else fail(), 2)
    assert finished.is_set()
