import asyncio
import threading

import pytest

from sblmri_service.errors import BusyError
from sblmri_service.http.viewer import executor


def test_a_full_executor_refuses_at_once_and_leaves_the_event_loop_free():
    async def overfill():
        thread, release = executor.Executor("test"), threading.Event()
        waiting = [asyncio.create_task(thread.run(release.wait)) for _ in range(executor.MOST_WAITING)]
        await asyncio.sleep(0)
        with pytest.raises(BusyError):
            await thread.run(int)
        release.set()
        assert all(await asyncio.gather(*waiting))
        assert await thread.run(threading.current_thread) is await thread.run(threading.current_thread)
        thread.close()

    asyncio.run(overfill())
