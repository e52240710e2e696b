import time
from types import SimpleNamespace

import pytest

from sblmri_service.http.viewer import pacing


@pytest.mark.parametrize(
    ("load", "queued", "cores", "rest"),
    [(0, 0, 2, 0), (0.3, 0, 2, 0), (0.3, 1, 2, 7), (0.6, 0, 2, 23), (1, 1, 2, 39), (1, 1, 1, 39), (1, 1, 16, 7)],
)
def test_the_page_gives_way_as_far_as_the_solver_needs_the_machine(monkeypatch, load, queued, cores, rest):
    session = SimpleNamespace(frames=queued, finished=0)
    engine = SimpleNamespace(solver_seconds=50.0, sessions=lambda: [session])
    monkeypatch.setattr(pacing, "usable_cores", lambda: cores)
    with monkeypatch.context() as clock:
        clock.setattr(time, "monotonic", iter([10, 12, 14]).__next__)
        pace = pacing.Pacing(engine)
        engine.solver_seconds += 2 * load
        pressed = pace.rest_per_work()
        session.finished = queued
        idle = pace.rest_per_work()
    assert (pressed, idle) == (pytest.approx(rest), 0)
