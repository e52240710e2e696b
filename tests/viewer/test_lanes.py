import asyncio
import threading

import pytest

from sblmri_service.errors import BusyError
from sblmri_service.http.viewer import lanes


def test_a_full_lane_refuses_at_once_and_leaves_the_event_loop_free():
    async def overfill():
        lane, release = lanes.Lane("test"), threading.Event()
        waiting = [asyncio.create_task(lane.run(release.wait)) for _ in range(lanes.MOST_WAITING)]
        await asyncio.sleep(0)
        with pytest.raises(BusyError):
            await lane.run(int)
        release.set()
        assert all(await asyncio.gather(*waiting))
        assert await lane.run(threading.current_thread) is await lane.run(threading.current_thread)
        lane.close()

    asyncio.run(overfill())
