"""The memory budget: its estimates, its turns, and its refusals."""

import asyncio
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri import Settings, State, parse_frame, step
from sblmri.simulation.phantom import beating_heart, paper_series
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri.solvers.refine import refine
from sblmri.solvers.step import warm_up
from sblmri_service.config import usable_memory
from sblmri_service.engine import budget
from sblmri_service.engine.budget import Budget, frame_need, job_need
from sblmri_service.errors import TooLargeError
from tests.service.samples import KSPACE_SHAPE, SHAPE, gaussian_fields, kspace_fields, undisturbed, with_engine


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("side", "plan", "prior"),
    [
        (96, Undersampling(coils=1), None),
        (64, Undersampling(coils=32), None),
        (64, Undersampling("radial", coils=8), None),
        (48, Undersampling(coils=4), "support"),
        (16, Undersampling("gaussian"), None),
    ],
)
def test_the_estimates_bound_the_real_peaks_without_waste(side, plan, prior):
    settings, series = Settings((side, side), plan.operator, prior=prior), beating_heart
    series = paper_series if settings.is_dense else series
    sent = [frame.fields() | {"maps": None} for frame in simulate(series(settings.shape, 3 if prior else 8), plan)]
    frames = [parse_frame(settings, fields).measurements for fields in sent]

    def live():
        state = State(settings)
        for frame in frames:
            state, _ = step(state, frame, threads=1)

    warm_up()
    step(State(settings), frames[0], threads=1)  # Whatever is loaded on first use is no part of the work.
    assert 1 < max(frame_need(settings, frame) for frame in frames) / peak_of(live) < 6
    if settings.prior == "tracking":
        peak = peak_of(lambda: list(refine(settings, lambda: frames, threads=1)))
        assert 1 < job_need(settings, frames[-1], len(frames)) / peak < 6


@dataclass(eq=False)
class Holder:
    idle_seconds: float = 0
    asked: bool = False

    def give_up_memory(self):
        self.asked = True


@given(st.lists(st.tuples(st.integers(1, 200), st.booleans()), min_size=1, max_size=8))
def test_all_work_gets_its_turn_within_the_budget(needs):
    async def work(memory, need, is_live):
        await memory.reserve(holder := Holder(), need, is_live=is_live)
        assert memory.used <= memory.total
        await asyncio.sleep(0)
        memory.release(holder)

    async def main():
        memory = Budget(160)
        await asyncio.wait_for(asyncio.gather(*(work(memory, *each) for each in needs)), 60)
        assert (memory.used, memory.waiting) == (0, {})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(budget, "POLL_SECONDS", 0)
        asyncio.run(main())


def test_small_work_passes_large_and_a_job_yields_to_live_frames_but_not_they_to_it():
    async def main():
        memory, job, small, large = Budget(160), Holder(), Holder(), Holder()
        await memory.reserve(job, 140, is_live=False)
        waiting = asyncio.create_task(memory.reserve(large, 100))
        await asyncio.sleep(0)
        await memory.reserve(small, 10)
        assert job.asked and not waiting.done()
        memory.release(job)
        await waiting
        waiting = asyncio.create_task(memory.reserve(job, 100, is_live=False))
        await asyncio.sleep(0)
        assert not (large.asked or small.asked or waiting.done())
        waiting.cancel()

    asyncio.run(main())


def test_sessions_that_do_not_fit_together_take_turns_and_keep_their_images(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "TURN_SECONDS", 0)
    settings, frames = Settings(SHAPE), [gaussian_fields(t) for t in range(4)]
    need = frame_need(settings, parse_frame(settings, frames[0]).measurements)

    async def stream(engine):
        record = await engine.create_session(settings)
        for fields in frames:
            await engine.wait_for_result(record.id, await engine.submit(record.id, parse_frame(settings, fields)))
            assert engine.metrics.registry.get_sample_value("sblmri_memory_reserved_bytes") <= need
        return await engine.array(record.id, 3, "image")

    images = with_engine(
        tmp_path, lambda engine: asyncio.gather(*(stream(engine) for _ in range(3))), max_memory_bytes=need * 3 // 2
    )
    np.testing.assert_array_equal(images, [undisturbed(settings, frames)[-1].image] * 3)


def test_what_can_never_fit_is_refused_before_it_is_stored(tmp_path):
    async def work(engine):
        large, small = [await engine.create_session(Settings(each, "cartesian")) for each in ((256, 256), KSPACE_SHAPE)]
        with pytest.raises(TooLargeError, match="max_memory_bytes"):
            await engine.submit(large.id, parse_frame(large.settings, {"kspace": np.ones((1, 256)), "lines": [9]}))
        await engine.submit(small.id, parse_frame(small.settings, kspace_fields(1)[0]))
        with pytest.raises(TooLargeError, match="draws"):
            await engine.start_job(small.id, "draws", draws=256)
        assert (large.frames, small.jobs, (await engine.wait_for_result(small.id, 0)).status) == (0, {}, "done")

    with_engine(tmp_path, work, max_memory_bytes="6MiB")


@pytest.mark.parametrize(
    ("line", "file"), [("0::/slice/unit", "slice/memory.max"), ("4:memory:/box", "memory/box/memory.limit_in_bytes")]
)
def test_a_cgroup_limits_the_memory(tmp_path, line, file):
    (tmp_path / "membership").write_text(f"{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert usable_memory(tmp_path, tmp_path / "membership") == 123456
