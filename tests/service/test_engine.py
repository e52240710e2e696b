"""The engine without HTTP, where a fault is cheap to plant."""

import asyncio
import sqlite3
import sys
import threading
import time
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np
import psutil
import pytest

from sblmri import Settings, parse_frame
from sblmri.simulation.phantom import paper_series
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri.solvers import step as sequence
from sblmri.solvers.compilation import COMPILING
from sblmri.solvers.cores import usable_cores
from sblmri.solvers.dense import step as dense
from sblmri_service.engine import memory, runner, session, timeline, warm_up
from sblmri_service.engine.pool import Pool
from sblmri_service.engine.replay import REBUILDING_FRAMES, REBUILT
from sblmri_service.errors import ConflictError, StartupError
from sblmri_service.http.models import SessionInfo
from sblmri_service.store.catalog import Catalog
from tests.service.samples import (
    KSPACE_SHAPE,
    SHAPE,
    gaussian_fields,
    kspace_fields,
    matrix_fields,
    undisturbed,
    with_engine,
)

GAUSSIAN, MATRIX = Settings(SHAPE), Settings(SHAPE, "matrix")
FRAMES = [gaussian_fields(t) for t in range(4)]


async def solve(engine, record, fields):
    return await engine.wait_for_result(record.id, await engine.submit(record.id, parse_frame(record.settings, fields)))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def sample(engine, name):
    return engine.metrics.registry.get_sample_value(f"sblmri_{name}")


async def assert_ends_like(engine, record, frames):
    image = await engine.array(record.id, record.frames - 1, "image")
    np.testing.assert_array_equal(image, undisturbed(record.settings, frames)[-1].image)


@pytest.mark.parametrize("restart", [False, True])
def test_a_failure_keeps_the_last_good_state_and_hands_on_its_matrix(tmp_path, monkeypatch, restart):
    first, second = matrix_fields(0), matrix_fields(1)
    real = dense.dense_step

    def faulty(settings, arrays, measurements, threads):
        if measurements.y[0] == 1:
            raise RuntimeError("a secret of the server")
        return real(settings, arrays, measurements, threads)

    async def begin(engine):
        record = await engine.create_session(MATRIX)
        await solve(engine, record, first)
        failed = await solve(engine, record, second | {"y": np.ones(30)})
        assert (failed.status, record.failed, sample(engine, "frames_failed_total")) == ("failed", 1, 1)
        assert "RuntimeError" in failed.error and "secret" not in failed.error
        with pytest.raises(ConflictError, match="it failed"):
            await engine.array(record.id, 1, "image")
        if not restart:
            await go_on(engine)

    async def go_on(engine):
        (record,) = engine.sessions()
        await solve(engine, record, {"y": second["y"]})
        await assert_ends_like(engine, record, [first, second])

    monkeypatch.setattr(dense, "dense_step", faulty)
    with_engine(tmp_path, begin)
    if restart:
        with_engine(tmp_path, go_on)


@pytest.mark.parametrize(("checkpoint", "replayed"), [("sound", 0), ("damaged", 3), ("foreign", 3)])
def test_an_idle_session_leaves_memory_and_comes_back(tmp_path, monkeypatch, checkpoint, replayed):
    async def work(engine):
        record = await engine.create_session(GAUSSIAN)
        for fields in FRAMES[:3]:
            await solve(engine, record, fields)
        await until(lambda: sample(engine, "live_sessions") == 0)
        (file,) = tmp_path.rglob("checkpoint.npz")
        if checkpoint == "damaged":
            file.write_bytes(file.read_bytes()[:-100])
        if checkpoint == "foreign":
            monkeypatch.setattr(sequence, "STATE_VERSION", sequence.STATE_VERSION + 1)
        await solve(engine, record, FRAMES[3])
        assert sample(engine, "frames_replayed_total") == replayed
        await assert_ends_like(engine, record, FRAMES)

    with_engine(tmp_path, work, idle_seconds=0.05)


@pytest.mark.parametrize("operator", ["gaussian", "cartesian"])
def test_another_release_s_checkpoint_does_not_make_a_long_session_replay(tmp_path, monkeypatch, operator):
    shape, count = (16, 16) if operator == "gaussian" else (32, 32), 22
    if operator == "gaussian":
        frames = [
            frame.fields()
            for frame in simulate(paper_series(shape, count + 2), Undersampling("gaussian", sparsify=True))
        ]
    else:
        frames = kspace_fields(count + 2, shape=shape)
        for fields in frames[3:]:  # The coils change places, and only frame 3 says so.
            fields["kspace"] = fields["kspace"][::-1]
        frames[3]["maps"] = frames[0]["maps"][::-1]

    async def begin(engine):
        record = await engine.create_session(Settings(shape, operator))
        return [await solve(engine, record, fields) for fields in frames[:count]]

    async def go_on(engine, t):
        (record,) = engine.sessions()
        result = await solve(engine, record, frames[t])
        assert await engine.results(record.id, 0, count) == before
        return result, sample(engine, "frames_replayed_total")

    before = with_engine(tmp_path, begin, checkpoint_frames=count // 2)
    monkeypatch.setattr(sequence, "STATE_VERSION", sequence.STATE_VERSION + 1)
    first, replayed = with_engine(tmp_path, partial(go_on, t=count))
    assert replayed == REBUILDING_FRAMES + 1 and REBUILT in first.warnings
    assert first.nmse < 1.5 * max(1e-6, *(result.nmse for result in before[-4:]))
    second, replayed = with_engine(tmp_path, partial(go_on, t=count + 1))
    assert replayed <= 1 and REBUILT not in second.warnings


def test_a_compilation_and_a_long_solve_show_and_only_the_solve_counts(tmp_path, monkeypatch):
    compiled, solved, said, clock = threading.Event(), threading.Event(), [], SimpleNamespace(monotonic=lambda: now)
    now, real_step = 0, sequence.step

    def compile_slowly():
        numba.njit(lambda: 0)()
        compiled.wait()

    async def work(engine):
        nonlocal now
        record = await engine.create_session(Settings(KSPACE_SHAPE, "cartesian"))
        await engine.submit(record.id, parse_frame(record.settings, kspace_fields(1)[0]))
        try:
            await until(lambda: SessionInfo.of(record, engine).compiling)
            now = 20
            assert (await engine.result(record.id, 0)).solving_seconds is None
            compiled.set()
            await until(lambda: not SessionInfo.of(record, engine).compiling)
            now = 23
            waiting = await engine.result(record.id, 0)
            assert (waiting.status, waiting.solving_seconds, SessionInfo.of(record, engine).solving_seconds) == (
                "queued",
                3,
                3,
            )
        finally:
            compiled.set(), solved.set()
        result = await engine.wait_for_result(record.id, 0)
        assert (result.latency_seconds, result.solving_seconds, said) == (3, None, [COMPILING])

    monkeypatch.setattr(warm_up.WARM_UP, "_warm", False)
    for name, value in (vars(warm_up.Compilation()) | {"say": said.append}).items():
        monkeypatch.setattr(warm_up.COMPILATION, name, value)
    for module in (warm_up, timeline, runner, session):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=time.time, **vars(clock)))
    monkeypatch.setattr(sequence, "warm_up", compile_slowly)
    monkeypatch.setattr(sequence, "step", lambda *given, threads: solved.wait() and real_step(*given, threads=threads))
    with_engine(tmp_path, work)


def test_memory_is_trimmed_only_after_it_has_grown(monkeypatch):
    monkeypatch.setattr(memory, "SETTLING_SECONDS", -1)
    monkeypatch.setattr(memory, "TRIM_SECONDS", -1)
    trimmer = memory.Trimmer()
    assert not trimmer.is_due()
    ballast = np.ones(psutil.Process().memory_info().rss // 8, np.uint8)
    assert trimmer.is_due() == (sys.platform == "linux"), ballast.size


def test_a_lost_state_is_restored(tmp_path):
    workers = Pool(1)

    async def work(engine):
        record = await engine.create_session(GAUSSIAN)
        for fields in FRAMES:
            await solve(engine, record, fields)
            await workers.drop(record.id)
        await assert_ends_like(engine, record, FRAMES)

    with_engine(tmp_path, work, workers, checkpoint_frames=2)


def test_more_sessions_than_fit_in_memory_take_turns_and_racing_retries_store_once(tmp_path):
    async def stream(engine):
        record = await engine.create_session(GAUSSIAN)
        for t, fields in enumerate(FRAMES):
            frame = parse_frame(GAUSSIAN, fields)
            await asyncio.gather(*(engine.submit(record.id, frame, t, block=True) for _ in range(2)))
        await engine.wait_for_result(record.id, 3)
        assert record.frames == 4 and sample(engine, "live_sessions") <= 2
        await assert_ends_like(engine, record, FRAMES)

    with_engine(tmp_path, lambda engine: asyncio.gather(*(stream(engine) for _ in range(4))), max_live_sessions=2)


def test_only_the_retention_setting_deletes(tmp_path):
    async def make(engine):
        return [(await engine.create_session(GAUSSIAN)).id for _ in range(2)]

    async def expire(engine):
        await until(lambda: len(engine.sessions()) < 2)
        assert [record.id for record in engine.sessions()] == [recent]

    async def keep(engine):
        await solve(engine, engine.session(recent), FRAMES[0])
        await until(lambda: sample(engine, "live_sessions") == 0)
        assert len(engine.sessions()) == 2

    old, recent = with_engine(tmp_path, make)
    with closing(Catalog(tmp_path)) as catalog:
        (record,) = (each for each in catalog.load() if each.id == old)
        record.updated -= 2 * 86400
        catalog.mark(record, in_use=False)
    with_engine(tmp_path, keep, idle_seconds=0.01)
    with_engine(tmp_path, expire, idle_seconds=0.01, retention_days=1)
    assert [folder.name for folder in (tmp_path / "sessions").iterdir()] == [recent]


def test_a_store_from_a_newer_version_is_refused_and_left_alone(tmp_path):
    with_engine(tmp_path, lambda engine: engine.create_session(GAUSSIAN))
    with closing(sqlite3.connect(tmp_path / "catalog.sqlite")) as catalog:
        assert catalog.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        catalog.execute("PRAGMA user_version = 1000")
    before = (tmp_path / "catalog.sqlite").read_bytes()
    with pytest.raises(StartupError, match="newer version"):
        with_engine(tmp_path, None)
    assert (tmp_path / "catalog.sqlite").read_bytes() == before


def test_a_cpu_quota_limits_the_cores(tmp_path):
    (tmp_path / "membership").write_text("0::/slice/unit\n")
    (tmp_path / "slice" / "unit").mkdir(parents=True)
    (tmp_path / "slice" / "unit" / "cpu.max").write_text("max 100000\n")
    (tmp_path / "slice" / "cpu.max").write_text("50000 100000\n")
    assert usable_cores(tmp_path, tmp_path / "membership") == 1
