"""The page in Chromium, where it could lose data, or show one thing as another."""

import re

import httpx
import numpy as np
import pytest
from PIL import Image

from sblmri.operators.fourier import to_kspace
from tests.support.server import Server
from tests.viewer.pages import (
    drag,
    eventually,
    expect,
    expect_frame,
    greys,
    open_session,
    panel,
    part,
    saved_rows,
    spot,
)
from tests.viewer.sessions import SHAPE, Session, true_image

LONG_NAME = "Volunteer 12, short axis, mid-ventricle, free breathing, second visit, after exercise"


def compare(page):
    page.get_by_text("Compare", exact=True).click()
    part(page, "compare").get_by_label("Method").select_option("sbl")
    page.get_by_role("button", name="Run and compare").click()
    expect(panel(page, track=1)).to_be_visible()
    return page.url.rpartition("/")[2]


def test_deleting_in_a_comparison_asks_which_and_the_list_tells_them_apart(page, http):
    session = Session(http, name=LONG_NAME).send(2)
    open_session(page, session)
    copy = compare(page)
    expect(page.locator(f"#sidebar [data-key='{copy}'] b")).to_have_text("(SBL)")
    expect(page.locator(f"#sidebar [data-key='{copy}'] b")).to_be_in_viewport(ratio=1)

    page.get_by_role("button", name="Delete this scan").click()
    expect(page.get_by_role("radio", name="The comparison")).to_be_checked()
    page.get_by_role("button", name="Delete", exact=True).click()
    expect(page).to_have_url(re.compile(f"{session.id}$"))
    assert [http.get(f"/v1/sessions/{id}").status_code for id in (session.id, copy)] == [200, 404]

    page.allowed.append("404 (Not Found)")
    copy = compare(page)
    page.get_by_role("button", name="Delete this scan").click()
    page.get_by_role("radio", name="The original").check()
    page.get_by_role("button", name="Delete", exact=True).click()
    expect(page).to_have_url(re.compile(f"sessions/{copy}$"))
    assert [http.get(f"/v1/sessions/{id}").status_code for id in (session.id, copy)] == [404, 200]


def test_a_region_s_file_is_whole_and_current_or_is_not_saved(page, http):
    session = Session(http, name="Ramp 2", geometry={"frame_seconds": 0.5}).send(3)
    open_session(page, session)
    held = []
    page.route("**/region?*", lambda route: held.append(route))
    page.keyboard.press("r")
    chart = page.locator("[data-chart=region]")
    expect(chart.locator("h2")).to_have_text("Region mean (0 of 3 frames)")
    name, rows = saved_rows(page, "region")
    assert name == "Ramp-2-region-mean-live.csv"
    assert [float(row["time_seconds"]) for row in rows] == [0, 0.5, 1]
    assert [float(row["mean"]) for row in rows] == pytest.approx([true_image(0)[3:5, 5:7].mean()] * 3, rel=1e-3)
    held[0].continue_()
    page.unroute("**/region?*")
    expect(chart.locator(".line-key")).to_have_text("1350")

    page.allowed.append("net::ERR_")
    page.context.set_offline(True)
    canvas, saved = panel(page).locator("canvas"), []
    page.on("download", saved.append)
    drag(page, spot(canvas, 0.7, 0.7), spot(canvas, 0.9, 0.9))
    expect(chart.locator("h2")).to_contain_text("0 of 3 frames, The server does not answer")
    expect(chart.locator(".line-key b")).to_have_text("–")
    chart.get_by_label("Download this curve").click()
    expect(page.locator(".toast")).to_have_text("The server does not answer.")
    assert saved == []

    # The message is about this scan, and goes with it.
    page.context.set_offline(False)
    open_session(page, Session(http).send())
    expect(page.locator(".toast")).to_have_count(0)


def test_two_scans_side_by_side_have_their_own_names_and_windows(page, http):
    first, second = Session(http, name="Patient A").send(), Session(http, name="Patient B", effort=3)
    image = true_image(0) / 1000
    second.post(y=np.random.RandomState(1).standard_normal((120, image.size)) @ image.ravel(), seed=1)
    open_session(page, first)
    expect(page.locator(f"#sidebar [data-key='{second.id}']")).to_be_visible()
    page.get_by_text("Compare", exact=True).click()
    part(page, "compare").get_by_role("link", name="Patient B").click()

    expect(part(page, "name")).to_have_text("Patient A · effort 2 beside Patient B · effort 3")
    expect(panel(page, track=1).locator(".title")).to_contain_text("Patient B")
    eventually(lambda: greys(panel(page, track=1)).shape == SHAPE)
    before = greys(panel(page))
    np.testing.assert_allclose(greys(panel(page, track=1)), before, atol=1)
    drag(page, spot(panel(page, track=1), 0.5, 0.4), spot(panel(page, track=1), 0.5, 0.7))
    eventually(lambda: greys(panel(page, track=1)).mean() < before.mean() - 20)
    np.testing.assert_array_equal(greys(panel(page)), before)


def test_a_comparison_keeps_region_and_frame_and_follows_across_a_restart(page, tmp_path):
    with Server(tmp_path) as server, httpx.Client(base_url=server.url, timeout=240, trust_env=False) as http:
        session = Session(http).send(3)
        open_session(page, session)
        for key in ("r", "ArrowLeft"):
            page.keyboard.press(key)
        compare(page)
        expect(part(page, "position")).to_have_text("1 / 2")
        expect(page.locator("[data-chart=region] .line-key")).to_have_text(["1350", "1350"])
        expect(page.locator(".job")).to_contain_text("Following: 3 frames")

        page.allowed.append("net::ERR_")
        page.keyboard.press("f")
        server.restart()
        session.send()
        expect_frame(page, 3)
        expect(page.locator(".job")).to_contain_text("Following: 4 frames")
        assert [*saved_rows(page, "region")[1][3]][3::4] == ["mean", "compared_mean"]


def test_a_chart_s_number_names_its_frame_and_the_keys_win_over_a_resting_pointer(page, http):
    session = Session(http).send(5, share=0.6)
    open_session(page, session)
    chart = page.locator("[data-chart=nmse]")
    eventually(lambda: chart.locator(".marker").evaluate("m => parseInt(m.style.left)") == 100)
    page.mouse.click(*spot(chart.locator(".u-over"), 0.25, 0.5))
    expect(chart.locator(".of-frame")).to_have_text("frame 1:")

    part(page, "rate").select_option("5")
    page.keyboard.press("ArrowRight")
    expect(chart.locator(".of-frame")).to_have_text("frame 2:")
    nmse = http.get(f"{session.path}/frames/2").json()["nmse"]
    expect(chart.locator(".line-key").first).to_have_text(f"true {10 * np.log10(nmse):.1f}")
    expect(part(page, "rate")).to_have_value("5")


def test_a_name_as_shown_finds_its_scan_first_and_deleting_the_only_hit_shows_another(page, http):
    named = {number: Session(http, name=f"Volunteer {number} cine") for number in ("02", "020", "01", "26")}
    unnamed = Session(http)
    open_session(page, unnamed)
    hits, search = page.locator("#sidebar li strong"), page.get_by_label("Search the scans")
    search.fill("Volunteer 02 cine")
    expect(hits).to_have_text(["Volunteer 02 cine", "Volunteer 020 cine"])
    search.fill(f"Scan {unnamed.id[:8]}")
    expect(hits).to_have_text([f"Scan {unnamed.id[:8]}"])

    page.allowed.append("404 (Not Found)")
    page.get_by_role("button", name="Delete this scan").click()
    page.get_by_role("button", name="Delete", exact=True).click()
    expect(page).to_have_url(re.compile(named["26"].id))
    expect(part(page, "name")).to_have_text("Volunteer 26 cine")


def test_pictures_are_saved_with_their_pixels_aspect_and_an_incomplete_scan_says_so(page, http):
    session = Session(http, name="Tall", operator="cartesian", geometry={"pixel_spacing_mm": [3, 1]})
    session.post(kspace=to_kspace(true_image(0)), mask=np.ones(SHAPE[0], bool))
    http.put(f"/v1/scans/{session.id}/origin", json={"expected_frames": 4, "status": "stopped"}).raise_for_status()
    open_session(page, session)
    expect(part(page, "incomplete")).to_have_text("incomplete, 1 of 4 frames")
    expect(page.locator("#sidebar [aria-current] mark")).to_have_text("incomplete, 1 of 4 frames")

    for item in ("Frame as PNG, in this window", "Series as GIF, in this window", "GIF", "PNG"):
        page.get_by_text("Download", exact=True).click()
        with page.expect_download() as download:
            part(page, "download").get_by_text(item, exact=True).click()
        with Image.open(download.value.path()) as picture:
            assert picture.size == (SHAPE[1], 3 * SHAPE[0])
        assert item.startswith("Frame") or "Tall-live-incomplete-1-of-4-frames." in download.value.suggested_filename
