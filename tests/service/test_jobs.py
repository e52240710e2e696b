"""One clean beat, gated cines and draws as jobs, and the priority of the jobs' process."""

import asyncio
import os
import sys
import time

import numpy as np
import pytest

from sblmri import Geometry, InvalidInputError, Settings, parse_frame
from sblmri.data.cycle import Cycle
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.phantom.motion import BEAT_SECONDS, FRAME_SECONDS
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri.solvers.beat import solve_beat, solve_cycle
from sblmri.solvers.refine import refine
from sblmri_service.config import Config
from sblmri_service.engine import background
from sblmri_service.engine.background import Background
from sblmri_service.engine.budget import Budget
from sblmri_service.errors import ConflictError, NotFoundError
from tests.service.samples import KSPACE_SHAPE, with_engine

SETTINGS = Settings(KSPACE_SHAPE, "cartesian")


def beats(count):
    """With an ECG, at a third of the phantom's frame rate."""
    frames = simulate(list(beating_heart(KSPACE_SHAPE, 3 * count))[::3], Undersampling(coils=2))
    for t, frame in enumerate(frames):
        now = 3 * t * FRAME_SECONDS
        yield parse_frame(SETTINGS, frame.fields() | {"time_seconds": now, "trigger_seconds": now % BEAT_SECONDS})


async def stored(engine, frames, **place):
    record = await engine.create_session(SETTINGS, "", Geometry(), **place)
    for frame in frames:
        await engine.submit(record.id, frame)
    return record.id


async def made(engine, session, kind, name="image", **options):
    await engine.start_job(session, kind, **options)
    job = await engine.wait_for_job(session, kind)
    assert (job.status, job.error) == ("done", None)
    return job, [await engine.array(session, t, name, job=kind) for t in range(job.finished)]


def test_each_job_gives_what_the_library_does(tmp_path):
    frames = list(beats(36))
    read, few = lambda: (frame.measurements for frame in frames), [frame.measurements for frame in frames[:8]]

    async def work(engine):
        session = await stored(engine, frames)
        job, images = await made(engine, session, "beat", phases=4)
        expected = solve_beat(SETTINGS, read, 4)
        np.testing.assert_array_equal(images, [result.image for result in expected.results])
        assert job.report["beats_used"] == expected.report["beats_used"] > 1
        results = await engine.results(session, 0, 9, job="beat")
        assert tuple(result.trigger_seconds for result in results) == expected.trigger_seconds
        assert await engine.start_job(session, "beat", phases=4) == job
        with pytest.raises(NotFoundError, match="no phase 4"):
            await engine.result(session, 4, job="beat")

        gated = await stored(engine, frames[:8], cycle=Cycle(8, BEAT_SECONDS))
        _, images = await made(engine, gated, "refined")
        np.testing.assert_array_equal(images, [result.image for result in solve_cycle(SETTINGS, lambda: few)])
        with pytest.raises(ConflictError, match="gated"):
            await engine.start_job(gated, "beat", phases=4)

        short = await stored(engine, frames[:8])
        await engine.start_job(short, "beat", phases=4)
        failed = await engine.wait_for_job(short, "beat")
        assert failed.status == "failed" and failed.error.startswith("phases")

    with_engine(tmp_path, work)


def test_draws_are_the_library_s_for_each_seed(tmp_path):
    few = [frame.measurements for frame in beats(4)]

    async def work(engine):
        short = await stored(engine, beats(4))
        for seed in (1, 2):
            _, draws = await made(engine, short, "draws", "draws", draws=2, seed=seed)
            np.testing.assert_array_equal(
                draws, [each.draws for each in refine(SETTINGS, lambda: few, draws=2, seed=seed)]
            )

    with_engine(tmp_path, work)


def test_a_job_s_options_are_checked(tmp_path):
    async def work(engine):
        session = await stored(engine, beats(1))
        refused = [("beat", {}), ("beat", {"phases": 1}), ("draws", {"draws": 0}), ("draws", {"draws": 1, "seed": -1})]
        for kind, options in [*refused, ("refined", {"phases": 4}), ("other", {})]:
            with pytest.raises(InvalidInputError):
                await engine.start_job(session, kind, **options)
        assert not engine.session(session).jobs

    with_engine(tmp_path, work)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has SCHED_IDLE")
def test_work_gets_its_priority_back_after_a_lull(monkeypatch):
    """In place if this user may raise a priority. Otherwise in a new process, as the work here gets no CPU time."""
    monkeypatch.setattr(background, "LULL_SECONDS", 0)

    async def main():
        jobs, pids = Background(Config(), Budget(1)), []

        async def work(host):
            pids.append(host.pid)
            await host.call(time.sleep, 600)

        running = asyncio.create_task(jobs.carry_out(work))
        while not pids:
            await asyncio.sleep(0.01)
        jobs.give_way()
        assert os.sched_getscheduler(pids[0]) == os.SCHED_IDLE
        while policy(pids[0]) == os.SCHED_IDLE:
            await jobs.look_after()
            await asyncio.sleep(0.01)
        while policy(pids[-1]) is None:
            await asyncio.sleep(0.01)
        assert policy(pids[-1]) == os.SCHED_OTHER and not running.done()
        running.cancel()
        await asyncio.wait([running])

    asyncio.run(asyncio.wait_for(main(), 120))


def policy(pid):
    try:
        return os.sched_getscheduler(pid)
    except ProcessLookupError:
        return None
