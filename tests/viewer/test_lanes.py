import asyncio
import threading
import time

import pytest

from sblmri_service.errors import BusyError
from sblmri_service.http.viewer import lanes


@pytest.mark.parametrize("rest", [7, 0])
def test_a_lane_rests_in_proportion_to_its_work(monkeypatch, rest):
    rests = []

    async def note(seconds):
        rests.append(seconds)

    async def run_twice():
        lane = lanes.Lane("test", lambda: rest)
        monkeypatch.setattr(time, "thread_time", iter([0, 100, 0, 100]).__next__)
        monkeypatch.setattr(asyncio, "sleep", note)
        assert await lane.run(threading.current_thread) is await lane.run(threading.current_thread)
        lane.close()

    asyncio.run(run_twice())
    assert rests == [0, pytest.approx(100 * rest, rel=0.2)]


def test_a_full_lane_refuses_at_once_and_leaves_the_event_loop_free():
    async def overfill():
        lane, release = lanes.Lane("test", lambda: 0), threading.Event()
        waiting = [asyncio.create_task(lane.run(release.wait)) for _ in range(lanes.MOST_WAITING)]
        await asyncio.sleep(0)
        with pytest.raises(BusyError):
            await lane.run(int)
        release.set()
        assert all(await asyncio.gather(*waiting))
        assert await lane.run(int) == 0
        lane.close()

    asyncio.run(overfill())
