"""The pool of worker processes, and whose fault a lost frame is."""

import asyncio
import signal

import numpy as np
import psutil
import pytest

from sblmri import Settings, parse_frame
from sblmri.solvers.dense import step as dense
from sblmri_service.engine import pool
from sblmri_service.engine.pool import Pool
from sblmri_service.store import receipt
from sblmri_service.store.results import ResultStore
from tests.service.faults import CRASHES, GATE, SHORT_OF_MEMORY, WAITS, faulty_environment, seeded
from tests.service.samples import (
    SHAPE,
    assert_last_image_follows,
    gaussian_fields,
    metric,
    new_session,
    post,
    undisturbed,
    with_engine,
)
from tests.support.server import Server, has_ended, wait_until

GAUSSIAN = Settings(SHAPE)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workers")
    with Server(folder / "data", "--threads", 1, env=faulty_environment(folder)) as running:
        yield running


def statuses(http, session, count):
    wait_until(lambda: http.get(session).json()["finished"] == count)
    return [result["status"] for result in http.get(f"{session}/frames").json()["frames"]]


def test_a_frame_that_crashes_its_worker_fails_alone(server, http):
    server.env[GATE].touch()
    bystander, culprit = new_session(http), new_session(http)
    post(http, bystander, seeded(WAITS), "?wait=false")
    sequence = [gaussian_fields(0), seeded(CRASHES), gaussian_fields(1)]
    replies = [post(http, culprit, sequence[0]).json(), post(http, culprit, sequence[1], "?wait=false").json()]
    wait_until(lambda: metric(http, "frames_tried_again_total") == 2)
    assert len(server.children()) <= 2  # A worker, and one trial.
    server.env[GATE].unlink()
    post(http, culprit, sequence[2])
    assert statuses(http, culprit, 3) == ["done", "failed", "done"] and statuses(http, bystander, 1) == ["done"]
    assert "crashed" in http.get(f"{culprit}/frames/1").json()["error"]
    assert http.get(f"{culprit}/frames/0").json() == replies[0]
    assert_last_image_follows(http, culprit, 2, sequence[::2])


def test_signals_from_outside_and_a_shortage_of_memory_fail_no_frame(server, http):
    server.env[GATE].touch()
    session, sequence = new_session(http), [gaussian_fields(0), seeded(WAITS), seeded(SHORT_OF_MEMORY)]
    post(http, session, sequence[0])
    post(http, session, sequence[1], "?wait=false")
    for number in (signal.SIGSTOP, signal.SIGKILL, signal.SIGTERM):  # The last meets a trial.
        tries = metric(http, "frames_tried_again_total")
        for child in wait_until(server.children):
            child.send_signal(number)
        wait_until(lambda: metric(http, "frames_tried_again_total") > tries)  # noqa: B023
    server.env[GATE].unlink()
    assert statuses(http, session, 2) == ["done"] * 2
    server.env[GATE].touch()
    post(http, session, sequence[2], "?wait=false")
    wait_until(lambda: metric(http, "frames_tried_again_total") > tries + 1)
    server.env[GATE].unlink()
    assert statuses(http, session, 3) == ["done"] * 3
    assert_last_image_follows(http, session, 2, sequence)


def test_no_worker_outlives_the_server(server, http):
    post(http, new_session(http), gaussian_fields())
    (worker,) = server.children()
    worker.suspend()
    server.kill()
    wait_until(lambda: has_ended(worker))


def test_sessions_that_crowd_a_worker_move_to_another_and_keep_their_images(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "ROUND_SECONDS", 0.1)
    workers, before = Pool(2, processes=2), set(psutil.Process().children())

    async def stream(engine):
        record, frames = await engine.create_session(GAUSSIAN), []
        while len({placed.worker for placed in workers._placed.values()}) < 2 or len(frames) % 4:
            frames.append(gaussian_fields(len(frames) % 5))
            await engine.wait_for_result(record.id, await engine.submit(record.id, parse_frame(GAUSSIAN, frames[-1])))
        return frames, await engine.array(record.id, len(frames) - 1, "image")

    async def work(engine):
        streams = await asyncio.gather(stream(engine), stream(engine))
        assert len(set(psutil.Process().children()) - before) == 2
        assert engine.metrics.registry.get_sample_value("sblmri_frames_replayed_total") == 0
        return streams

    for frames, image in with_engine(tmp_path, work, workers):
        np.testing.assert_array_equal(image, undisturbed(GAUSSIAN, frames)[-1].image)
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize("torn", [False, True])
def test_a_result_that_was_shown_but_not_committed_comes_back(tmp_path, monkeypatch, torn):
    async def begin(engine):
        record = await engine.create_session(GAUSSIAN)
        await engine.submit(record.id, parse_frame(GAUSSIAN, gaussian_fields()))
        return await engine.wait_for_result(record.id, 0), await engine.array(record.id, 0, "image")

    async def go_on(engine):
        (record,) = engine.sessions()
        assert record.finished == (not torn)
        return await engine.wait_for_result(record.id, 0), await engine.array(record.id, 0, "image")

    with monkeypatch.context() as killed:
        killed.setattr(ResultStore, "write_results", None)
        killed.setattr(receipt.Receipt, "discard", lambda kept: receipt.os.close(kept._descriptor))
        shown, image = with_engine(tmp_path, begin)
    (file,) = tmp_path.rglob(receipt.FILE_NAME)
    if torn:
        file.write_bytes(file.read_bytes().replace(image.tobytes(), bytes(image.nbytes)))
    else:
        monkeypatch.setattr(dense, "dense_step", None)
    result, again = with_engine(tmp_path, go_on)
    assert np.array_equal(again, image) and (result == shown) != torn
