"""Keeping within `max_lag_seconds`, and saying when a session falls behind. The tests make up all times."""

import asyncio
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri import InvalidInputError, Settings, SolverError, parse_frame
from sblmri.solvers import step as sequence
from sblmri_service.engine import lag
from sblmri_service.engine.combining import can_join, combined
from sblmri_service.engine.lag import Pace, Shortcut
from sblmri_service.engine.replay import solved_again
from tests.service.samples import KSPACE_SHAPE, SHAPE, gaussian_fields, kspace_fields, with_engine
from tests.service.test_docs import examples

CARTESIAN, RADIAL = Settings(KSPACE_SHAPE, "cartesian"), Settings(KSPACE_SHAPE, "noncartesian")
TINY_LAG = 1e-6
"""No solve is so quick, so all frames that wait are solved together."""


def simulated(settings, max_lag, overload, cost_of, frames=400):
    """Each frame's lag and shortcut, when a plain solve takes 1 and frames come `overload` times as fast."""
    pace, arrivals, now, found = Pace(settings, max_lag), np.arange(frames) / overload, 0, []
    while (first := len(found)) < frames:
        now = max(now, arrivals[first])
        shortcut = pace.plan(first, [now - at for at in arrivals[first:] if at <= now])
        now += (cost := cost_of(shortcut))
        pace.note(shortcut, cost)
        found += [(now - arrivals[t], shortcut) for t in shortcut.frames]
    return zip(*found, strict=True)


@given(st.floats(0.2, 20), st.floats(5, 40), st.booleans(), st.integers(0, 99))
def test_the_lag_holds_at_any_overload_though_solves_vary_and_spokes_cost_more(overload, max_lag, radial, seed):
    rng = np.random.default_rng(seed)

    def cost_of(shortcut):
        return (0.45 + 0.55 * shortcut.used if radial else 1) * rng.uniform(0.8, 1.2)

    lags, _ = simulated(RADIAL if radial else CARTESIAN, max_lag, overload, cost_of)
    assert max(lags) <= max_lag


@pytest.mark.parametrize(("overload", "efforts", "most"), [(0.9, {2}, 1), (1.2, {1, 2}, 1), (2, {1}, 2), (5, {1}, 4)])
def test_the_effort_is_lowered_first_and_then_as_few_frames_are_joined_as_will_do(overload, efforts, most):
    _, shortcuts = simulated(CARTESIAN, 10, overload, lambda shortcut: 0.7 if shortcut.effort == 1 else 1)
    steady = shortcuts[50:-50]
    assert ({each.effort for each in steady}, max(len(each.frames) for each in steady)) == (efforts, most)


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans())
def test_frames_as_one_have_the_mean_of_what_was_measured_at_each_place(seed, count, whole_lines):
    rng, settings = np.random.default_rng(seed), Settings((6, 4), "cartesian")
    masks = np.broadcast_to(rng.random((count, 6, 1 if whole_lines else 4)) < 0.5, (count, 6, 4)).copy()
    masks[:, 3] = True
    kspace = (rng.standard_normal((count, 2, 6, 4)) * masks[:, None]).astype(np.complex64)
    fields = [{"kspace": kspace[t], "mask": masks[t], "time_seconds": t} for t in range(count)]
    joined = combined([parse_frame(settings, each).measurements for each in fields], count)
    mean = kspace.sum(0) / np.maximum(masks.sum(0), 1)
    expected = parse_frame(settings, {"kspace": mean, "mask": masks.any(0)}).measurements
    np.testing.assert_allclose(joined.kspace, expected.kspace, atol=1e-6)
    assert np.array_equal(joined.lines, expected.lines) and np.array_equal(joined.mask, expected.mask)
    assert joined.time_seconds == (count - 1) / 2


@pytest.mark.parametrize(("samples", "used"), [(500, 2), (64, 4), (8, 9)])
def test_spokes_are_joined_only_while_they_are_few(samples, used):
    frame = parse_frame(RADIAL, {"kspace": np.ones(samples), "trajectory": np.zeros((samples, 2))}).measurements
    assert Pace(RADIAL, 1).fitted(Shortcut(0, 11, 1, 12), [frame] * 9) == Shortcut(0, 8, 1, used)


def test_the_example_in_the_docs(server):
    exec(examples("lag.md", "python", server.url), names := {})
    assert names["session"].info["max_lag_seconds"] == 0.2


def test_frames_are_not_joined_across_a_move_or_new_maps():
    here = {"kspace": np.ones((2, *KSPACE_SHAPE)), "position_mm": [0, 0, 0], "maps": np.ones((2, *KSPACE_SHAPE))}
    changes = [{}, {"maps": None, "position_mm": None}, {"position_mm": [0, 0, 5]}, {"maps": 2 * here["maps"]}]
    frames = [parse_frame(CARTESIAN, here | change).measurements for change in changes]
    assert [can_join(frames[0], frame) for frame in frames] == [True, True, False, False]
    assert not can_join(frames[1], frames[0])


@pytest.fixture
def held(monkeypatch):
    """Within `with held()`, no solve ends."""
    free, real = threading.Event(), sequence.step
    monkeypatch.setattr(sequence, "step", lambda *given, **options: free.wait() and real(*given, **options))

    @contextmanager
    def holding():
        free.clear()
        try:
            yield
        finally:
            free.set()

    free.set()
    return holding


async def burst(engine, record, frames, held):
    """All but the first arrive while that is being solved."""
    with held():
        for fields in frames:
            t = await engine.submit(record.id, parse_frame(record.settings, fields))
            while record.solving_since is None:
                await asyncio.sleep(0.001)
    await engine.wait_for_result(record.id, t)


@pytest.mark.parametrize("settings", [CARTESIAN, RADIAL], ids=lambda settings: settings.operator)
@pytest.mark.parametrize("checkpoint_frames", [5, 200])
def test_every_frame_is_done_says_what_was_done_and_replays_to_the_same_bits(
    tmp_path, held, settings, checkpoint_frames
):
    frames = kspace_fields(7, "cartesian" if settings is CARTESIAN else "radial")
    if settings is RADIAL:  # They hold for the later frames too, whatever is solved together.
        frames[1]["sample_times"] = np.linspace(0, 1e-3, frames[1]["kspace"].shape[1])

    async def begin(engine):
        record = await engine.create_session(settings, max_lag_seconds=TINY_LAG)
        await burst(engine, record, frames[:1], held)
        await burst(engine, record, frames[1:5], held)
        return await engine.results(record.id, 0, 9), [await engine.array(record.id, t, "image") for t in range(5)]

    async def go_on(engine):
        (record,) = engine.sessions()
        await burst(engine, record, frames[5:6], held)
        return engine.store(record.id), await engine.array(record.id, 5, "image")

    results, images = with_engine(tmp_path, begin, checkpoint_frames=checkpoint_frames)
    assert [(each.status, each.effort, each.solved_with) for each in results[1:]] == [
        ("done", 1, None),
        *[("done", 1, (2, 4))] * 3,
    ]
    assert {lag.LOWERED, lag.TOGETHER, lag.LATE} <= set(results[2].warnings)
    assert [lag.LEFT_OUT in each.warnings for each in results[2:]] == [settings is RADIAL, False, False]
    assert len({each.nmse for each in results[2:]}) == 3 and np.array_equal(images[2], images[4])
    store, last = with_engine(tmp_path, go_on)
    again = dict(solved_again(store, range(6)))
    np.testing.assert_array_equal([again[t].image for t in range(6)], [*images, last])


def test_a_shortcut_that_was_noted_before_a_crash_stands(tmp_path, held):
    async def begin(engine):
        record = await engine.create_session(CARTESIAN, max_lag_seconds=TINY_LAG)
        for fields in kspace_fields(4):
            await engine.submit(record.id, parse_frame(CARTESIAN, fields))
        engine.store(record.id).note_shortcut(*Shortcut(1, 2, 1, 2))

    async def go_on(engine):
        (record,) = engine.sessions()
        return [(await engine.wait_for_result(record.id, t)).solved_with for t in range(4)]

    with held():
        with_engine(tmp_path, begin)
    assert with_engine(tmp_path, go_on) == [None, (1, 2), (1, 2), None]


def test_one_bad_frame_does_not_fail_those_that_waited_with_it(tmp_path, held, monkeypatch):
    frames, real = kspace_fields(5), sequence.step
    frames[2]["kspace"] = frames[2]["kspace"] * 1e12

    def faulty(state, measurements, **options):
        if abs(measurements.kspace).max() > 1e9:
            raise SolverError("a planted fault")
        return real(state, measurements, **options)

    async def work(engine):
        record = await engine.create_session(CARTESIAN, max_lag_seconds=TINY_LAG)
        await burst(engine, record, frames, held)
        results = await engine.results(record.id, 1, 4)
        assert [each.status for each in results] == ["done", "failed", "done", "done"]
        assert [each.solved_with for each in results] == [None, None, (3, 4), (3, 4)]
        return engine.store(record.id), await engine.array(record.id, 4, "image")

    monkeypatch.setattr(sequence, "step", faulty)
    store, image = with_engine(tmp_path, work)
    np.testing.assert_array_equal(dict(solved_again(store, [4]))[4].image, image)


def test_without_the_setting_falling_behind_is_said_and_changes_no_image(tmp_path, held, monkeypatch, caplog):
    monkeypatch.setattr(lag, "BEHIND_SOLVES", 0)

    async def work(engine):
        record = await engine.create_session(Settings(SHAPE))
        for seconds in (3600, 0):
            monkeypatch.setattr(lag, "BEHIND_SECONDS", seconds)
            await burst(engine, record, [gaussian_fields(t) for t in range(3)], held)
        results = await engine.results(record.id, 0, 6)
        said = [(lag.BEHIND in each.warnings, each.behind_seconds is not None) for each in results]
        assert said[:3] == [(False, False)] * 3 and said[4:] == [(True, True)] * 2
        assert not any(each.effort or each.solved_with for each in results)
        assert engine.metrics.registry.get_sample_value("sblmri_frames_behind_total") >= 2

    with_engine(tmp_path, work)
    assert caplog.text.count("fallen behind") == 1


def test_a_lag_is_a_positive_number_for_k_space(tmp_path):
    async def work(engine):
        for settings, seconds in [(Settings(SHAPE), 1), *((CARTESIAN, each) for each in (0, np.nan, "1", True))]:
            with pytest.raises(InvalidInputError, match="max_lag_seconds"):
                await engine.create_session(settings, max_lag_seconds=seconds)
        assert not engine.sessions()

    with_engine(tmp_path, work)
