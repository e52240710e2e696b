"""The page in Chromium: time and place, phase change, error bars, one beat, a hook, and the server's own troubles."""

import os
import sqlite3
from contextlib import closing
from itertools import islice

import httpx
import numpy as np
import pytest

from sblmri.operators.fourier import to_kspace
from sblmri.simulation.phantom import FRAME_SECONDS, beating_heart
from sblmri_service import Client, ServerError
from tests.support.server import Server
from tests.viewer.pages import eventually, expect, expect_frame, open_session, panel, part, saved_rows, spot
from tests.viewer.scans import SAGITTAL
from tests.viewer.sessions import Session, stalled, true_image

SIZE = (16, 16)
EVERY_LINE = np.arange(SIZE[0])
AXIAL = (1, 0, 0, 0, 1, 0)

HOOK = """
def brightest(result):
    mask = abs(result.image) > 2900
    return {"=column": int(mask[0].argmax())}, mask
"""

SAY_BEHIND = """() => {
    Response.prototype.json = async function () {
        return JSON.parse((await this.text()).replaceAll('"behind_seconds":null', '"behind_seconds":2.5'));
    };
}"""

MASKED_COLUMNS = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, 1);
    return [...Array(canvas.width).keys()].filter(x => data[4 * x + 3]);
}"""


def kspace(image, noise=0):
    return to_kspace(image) + noise * np.random.default_rng(int(image.real.sum())).standard_normal(image.shape)


def test_each_frame_has_its_own_time_and_letters_and_the_phase_change_counts_from_a_chosen_frame(page, http):
    session = Session(http, shape=SIZE, operator="cartesian", name="Heating")
    times, turns = 1.7e9 + np.array([0, 0.25, 0.5, 2]), [0, 0.1, 0.4, 0.4]
    for index, (time, turn) in enumerate(zip(times, turns, strict=True)):
        place = {0: AXIAL, 3: SAGITTAL}.get(index)
        place = place and {"orientation": place, "position_mm": (0, 0, 0)}
        image = true_image(0, SIZE) * np.exp(1j * turn)
        session.post(kspace=kspace(image), lines=EVERY_LINE, time_seconds=time, **place or {})
    open_session(page, session)
    expect(panel(page).locator(".letter")).to_have_text(["A", "P", "H", "F"])
    page.get_by_role("button", name="Phase change").click()
    expect(panel(page, "phase-change")).to_contain_text("the slice is not where it was")

    for key in ("t", "r"):
        page.keyboard.press(key)
    chart = page.locator("[data-chart=region-change]")
    expect(chart.locator(".of-frame")).to_have_text("frame 3, 2.000 s:")
    page.mouse.click(*spot(page.locator("[data-chart=region] .u-over"), 0.14, 0.5))
    expect(part(page, "seconds")).to_have_text("0.250 s")
    expect(panel(page).locator(".letter")).to_have_text(["R", "L", "A", "P"])

    page.keyboard.press("b")
    expect(chart.locator("h2")).to_have_text("Region phase − frame 1, rad")
    name, rows = saved_rows(page, "region-change")
    assert name == "Heating-region-phase-change-from-frame-1-live.csv"
    assert [float(row["time_seconds"]) for row in rows] == [*times]
    assert [float(row["phase_change_rad"]) for row in rows[:3]] == pytest.approx([-0.1, 0, 0.3], abs=0.02)
    assert (rows[3]["phase_change_rad"], "not where it was" in rows[3]["note"]) == ("", True)


def test_error_bars_are_the_spread_of_the_draws_that_a_script_gets(page, http, server):
    session = Session(http, shape=SIZE, operator="cartesian")
    for index in range(3):
        session.post(kspace=kspace(true_image(0, SIZE) + index, noise=50), lines=EVERY_LINE)
    open_session(page, session)
    page.keyboard.press("r")
    page.get_by_role("button", name="Error bars").click()
    expect(page.locator("[data-chart=region] .band-key").first).to_be_visible()
    name, rows = saved_rows(page, "region")

    with Client(server.url) as client:
        remote = client.session(session.id)
        means = np.array([abs(remote.draws(index))[:, 7:9, 7:9].mean((1, 2)) for index in range(3)])
    spread = means.std(1, ddof=1)
    assert (name.endswith("-refined.csv"), means.shape) == (True, (3, 16))
    assert [float(row["mean_std"]) for row in rows] == pytest.approx(spread, rel=1e-3)
    assert [float(row["mean_low_90"]) for row in rows] == pytest.approx(means.mean(1) - 1.645 * spread, rel=1e-5)
    expect(page.locator("[data-chart=region] .band-key b").first).to_have_text(f"{float(rows[2]['mean_low_90']):.4g}")


def test_one_beat_is_a_further_series_and_its_beats_are_marked(page, http, server, tmp_path):
    session = Session(http, shape=(24, 24), operator="cartesian", name="Free breathing")
    for index, image in enumerate(islice(beating_heart((24, 24), 120, 0), 0, None, 4)):
        time = 4 * index * FRAME_SECONDS
        session.post(
            wait=False, kspace=to_kspace(image), lines=np.arange(24), time_seconds=time, trigger_seconds=time % 0.91
        )
    open_session(page, session)
    page.get_by_text("One beat", exact=True).click()
    page.get_by_label("Phases").fill("4")
    page.get_by_role("button", name="Make one beat").click()
    expect(panel(page).locator(".tag")).to_have_text("One beat")
    expect(page.locator(".job")).to_contain_text("One beat: 4 phases from")
    expect(page.locator(".job")).to_contain_text("mean R-R 910 ms")
    expect(page).to_have_url(f"{server.url}/#/sessions/{session.id}-beat")
    page.reload()
    expect(part(page, "facts")).to_contain_text("4 cardiac phases")

    page.get_by_text("Download", exact=True).click()
    with page.expect_download() as download:
        page.get_by_role("button", name="NumPy").click()
    assert download.value.suggested_filename == "Free-breathing-beat.npy"
    with Client(server.url) as client:
        remote = client.session(session.id)
        assert remote.make_beat(4)["report"]["gating"] == "ecg"
        np.testing.assert_array_equal(np.load(download.value.path()), [remote.image(n, beat=True) for n in range(4)])
        assert remote.result(1, beat=True)["trigger_seconds"] == pytest.approx(0.91 / 4)
        with pytest.raises(ServerError, match="phases"):
            client.scan(session.id).make_beat(1)

    part(page, "kind").select_option(label="Real time")
    expect(page.locator("[data-chart=breathing] .line-key")).to_be_visible()


def test_frames_that_were_solved_together_and_falling_behind_are_said(page, http, server):
    session = Session(http, shape=SIZE, operator="cartesian", max_lag_seconds=1e-4)
    assert session.info["max_lag_seconds"] == 1e-4
    open_session(page, session)
    with stalled(server):
        for index in range(4):
            session.post(wait=False, kspace=kspace(true_image(index, SIZE)), lines=EVERY_LINE)
    expect(panel(page).locator(".tag")).to_contain_text("to 3 as one")
    expect(part(page, "behind")).to_be_hidden()
    page.evaluate(SAY_BEHIND)  # The real state lasts only until the queue is empty.
    expect(part(page, "behind")).to_contain_text("the newest image is 2.5 s late")


def test_a_hook_s_numbers_and_mask_damage_and_the_disk_s_warning_are_shown(page, tmp_path):
    (tmp_path / "lab.py").write_text(HOOK)
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}
    with (
        Server(tmp_path / "data", "--hook", "lab:brightest", env=env) as server,
        httpx.Client(base_url=server.url, timeout=240, trust_env=False) as http,
    ):
        session = Session(http)
        open_session(page, session)
        for index in range(3):
            hook = http.get(f"{session.send().path}/frames/{index}?hook=true").json()["hook"]
        assert hook["numbers"] == {"=column": 2}
        assert session.array(2, "mask")[0].nonzero()[0].tolist() == [2]
        expect(page.locator("[data-chart=hook] h2")).to_contain_text("=column")
        expect(page.locator("[data-chart=hook] .line-key")).to_have_text("2")
        eventually(lambda: page.locator(".hook-mask").evaluate(MASKED_COLUMNS) == [2])
        page.keyboard.press("h")
        expect(page.locator(".hook-mask")).to_have_count(0)
        assert ",hook_=column," in http.get(f"{session.internal}/figures.csv").text

        page.allowed.append("net::ERR_")
        page.goto("about:blank")
        assert server.stop() == 0
        path = server.data_dir / "sessions" / session.id / "session.sqlite"
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("DELETE FROM arrays WHERE frame = 2 AND kind = 'result' AND name = 'image'")
        server.start()
        assert "damaged" in http.get(f"/v1/scans/{session.id}/export?format=npy").json()["detail"]
        eventually(lambda: http.get("/healthz").json()["warnings"])
        open_session(page, session)
        expect(panel(page)).to_contain_text("damaged on the server's disk")
        expect(part(page, "damage")).to_contain_text("frame 2")
        expect(page.locator("#health")).to_have_text(" ".join(http.get("/healthz").json()["warnings"]))
        page.keyboard.press("ArrowLeft")
        expect_frame(page, 1)
