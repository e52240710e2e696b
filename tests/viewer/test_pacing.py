import time
from types import SimpleNamespace

import pytest

from sblmri_service.http.viewer import pacing


@pytest.mark.parametrize(
    ("load", "cores", "rest"), [(0, 2, 0), (0.2, 2, 0), (0.45, 2, 7), (0.6, 2, 23), (1, 2, 39), (1, 1, 39), (1, 16, 0)]
)
def test_the_page_gives_way_as_far_as_the_solver_needs_the_machine(monkeypatch, load, cores, rest):
    engine, slept = SimpleNamespace(solver_seconds=50.0), []
    monkeypatch.setattr(pacing, "usable_cores", lambda: cores)
    with monkeypatch.context() as clock:
        clock.setattr(time, "monotonic", iter([10, 12, 14]).__next__)
        clock.setattr(time, "thread_time", iter([0, 0.1, 0.1]).__next__)
        clock.setattr(time, "sleep", slept.append)
        pace = pacing.Pacing(engine)
        engine.solver_seconds += 2 * load
        pace.rests()()
        idle = pace.rest_per_work()
    assert (slept, idle) == ([pytest.approx(0.1 * rest, abs=1e-9)], 0)
