"""A running server and its store: damage that it meets, the disk's room, and the size cap."""

import asyncio
import os
import shutil
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from sblmri import Settings, parse_frame
from sblmri_service.engine.disk import Forecast
from sblmri_service.store.catalog import Catalog
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.layout import size_of
from tests.service.samples import (
    KSPACE_SHAPE,
    SHAPE,
    connect,
    get_array,
    kspace_fields,
    matrix_fields,
    metric,
    post,
    undisturbed,
    with_engine,
)
from tests.service.stored import FRAMES, contents, fill, flip, flip_in_image
from tests.support.server import Server, wait_until

GB, SOLVED = 10**9, "/v1/sessions/solved"


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def status_after(seconds, rate, free=50 * GB, others=0, cap=None, forecast=None):
    forecast = forecast or Forecast(cap)
    for t in range(seconds + 1):
        status = forecast.after(t, free - (rate + others) * t, 1000 * GB, rate * t)
    return status


def test_a_scanner_that_fills_the_disk_is_warned_of_with_the_time_left():
    status = status_after(100, GB // 10)
    assert status.seconds_left == pytest.approx(400)
    assert status.warning(1800) == "The server's disk will be full in about 7 minutes at this rate (40.0 GB free)."
    assert status_after(100, GB // 20, others=GB // 20).seconds_left == pytest.approx(400)
    assert "nearly full" in status_after(9, 0, free=GB // 2).warning(1800)


@pytest.mark.parametrize(
    "case",
    [
        {"seconds": 100, "rate": GB // 10, "free": 900 * GB},
        {"seconds": 2, "rate": GB // 2},
        {"seconds": 100, "rate": 0, "others": GB // 10},
        {"seconds": 100, "rate": GB // 10, "cap": 20 * GB},
    ],
    ids=["much room", "one file", "an idle store", "the cap comes first"],
)
def test_there_is_no_warning_without_need(case):
    assert status_after(**case).warning(1800) is None


def test_a_deletion_gives_room_and_does_not_hide_the_rate():
    status_after(100, GB // 10, forecast=(forecast := Forecast()))
    assert forecast.after(101, 49 * GB, 1000 * GB, GB).seconds_left == pytest.approx(490, rel=0.03)


def test_the_cap_removes_the_oldest_finished_scans_whole_and_never_the_newest(tmp_path):
    async def make(engine):
        for scan in ("importing", "old", "old", "middle", "new"):
            record = await engine.create_session(Settings(SHAPE, "matrix"), scan=scan)
            index = await engine.submit(record.id, parse_frame(record.settings, matrix_fields()))
            await engine.wait_for_result(record.id, index)

    def kept(cap, is_over):
        async def watch(engine):
            await until(lambda: is_over(engine.upkeep))
            return [record.scan for record in reversed(engine.sessions())]

        return with_engine(tmp_path, watch, idle_seconds=0.01, max_store_bytes=cap, warm_up=False)

    with_engine(tmp_path, make)
    with closing(Catalog(tmp_path)) as catalog:
        catalog.load()
        catalog.note_scan("importing", {"source": "file", "status": "running"})
    cap = sum(map(size_of, (tmp_path / "sessions").iterdir())) - 1
    assert kept(cap, lambda upkeep: 0 < upkeep.disk.store_bytes < 0.7 * cap) == ["importing", "middle", "new"]
    assert kept(1, lambda upkeep: any("over its cap" in each for each in upkeep.warnings)) == ["importing", "new"]


def test_a_server_names_damage_rebuilds_what_it_can_and_goes_on(tmp_path):
    fill(data := tmp_path / "data")
    shutil.rmtree(data / "sessions" / "cine")
    truth, folder = contents(data), data / "sessions" / "solved"
    flip_in_image(folder, 1)
    with Server(data) as server, connect(server) as http:
        assert "1 session has damaged data" in http.get("/healthz").json()["warnings"][-1]
        assert http.delete("/v1/sessions/cine").status_code == 204
        refused = http.get(f"{SOLVED}/frames/1/image.npy")
        assert refused.status_code == 500 and "the result of frame 1 is damaged" in refused.json()["detail"]
        wait_until(lambda: not metric(http, "damaged_sessions"))
        np.testing.assert_array_equal(get_array(http, SOLVED, 1), truth["solved", "session", 1][1]["image"])
        assert metric(http, "store_bytes") > 0 and metric(http, "disk_free_bytes") > 0

        server.stop()
        (folder / "checkpoint.npz").unlink()
        flip(folder / "session.sqlite", matrix_fields(2)["y"].tobytes())
        server.start()
        result = post(http, SOLVED, matrix_fields(FRAMES)).json()
        assert result["status"] == "done" and any("damaged" in warning for warning in result["warnings"])
        expected = undisturbed(Settings(SHAPE, "matrix", levels=1), [matrix_fields(t) for t in (0, 1, 3, 4)])
        np.testing.assert_array_equal(get_array(http, SOLVED, FRAMES), expected[-1].image)
        wait_until(lambda: http.get("/healthz").json()["status"] == "warning", 20)
        assert "frame 2 is damaged" in server.log()


def test_frames_are_not_solved_with_an_older_matrix_than_the_one_that_was_lost(tmp_path):
    fill(data := tmp_path / "data")
    shutil.rmtree(data / "sessions" / "cine")
    (data / "sessions" / "solved" / "checkpoint.npz").unlink()
    bulk = data / "sessions" / "solved" / "frames.bin"
    os.truncate(bulk, bulk.stat().st_size - 5000)
    with Server(data) as server, connect(server) as http:
        relying = post(http, SOLVED, {"y": matrix_fields(FRAMES - 1)["y"]}).json()
        assert relying["status"] == "failed" and "matrix" in relying["error"] and "damaged" in relying["error"]
        assert post(http, SOLVED, matrix_fields(9)).json()["status"] == "done"


def test_a_filling_disk_is_logged_once_and_shown_until_there_is_room(tmp_path, monkeypatch, caplog):
    def usage(_):
        taken = sum(map(size_of, (tmp_path / "sessions").iterdir()))
        return SimpleNamespace(total=10 * sum(room), free=sum(room) - taken)

    async def fill_up(engine):
        assert not engine.upkeep.warnings
        await until(lambda: engine.upkeep.disk.store_bytes == 0 and len(looks) > 1)
        await engine.create_session(Settings(SHAPE))
        await until(lambda: engine.upkeep.warnings)
        assert "will be full in about" in engine.upkeep.warnings[0]
        assert 0 < engine.metrics.registry.get_sample_value("sblmri_disk_seconds_left") < 1800
        looks.clear()
        await until(lambda: len(looks) > 3)
        room.append(GB)
        await until(lambda: not engine.upkeep.warnings)

    looks, room = [], [10**6]
    monkeypatch.setattr(shutil, "disk_usage", lambda path: looks.append(path) or usage(path))
    with_engine(tmp_path, fill_up, idle_seconds=0.01, warm_up=False)
    assert [record.levelname for record in caplog.records if "will be full" in record.message] == ["WARNING"]


def test_a_damaged_frame_in_a_queue_fails_alone_and_a_damaged_series_is_made_again(tmp_path):
    async def go_on(engine):
        first, second = [await engine.wait_for_result("cine", t) for t in (0, 1)]
        assert (first.status, second.status) == ("done", "failed") and "frame 1 is damaged" in second.error
        index = await engine.submit("cine", parse_frame(engine.session("cine").settings, kspace_fields(3)[2]))
        assert (await engine.wait_for_result("cine", index)).status == "done"

    async def refine(engine):
        record = await engine.create_session(Settings(KSPACE_SHAPE, "cartesian"))
        for fields in kspace_fields(2):
            await engine.submit(record.id, parse_frame(record.settings, fields))
        await engine.refine(record.id)
        await engine.wait_for_refinement(record.id)
        image = await engine.array(record.id, 1, "image", refined=True)
        flip_in_image(engine.store(record.id).folder, 1, "refined")
        with pytest.raises(DamagedError, match="the refined result of frame 1"):
            await engine.array(record.id, 1, "image", refined=True)
        await until(
            lambda: not engine.store(record.id).damage and record.refinement.status == "done" and record.refined
        )
        np.testing.assert_array_equal(await engine.array(record.id, 1, "image", refined=True), image)

    fill(tmp_path / "queue")
    flip(tmp_path / "queue" / "sessions" / "cine" / "session.sqlite", b'"time_seconds":0.333')
    with_engine(tmp_path / "series", refine)
    with_engine(tmp_path / "queue", go_on)
