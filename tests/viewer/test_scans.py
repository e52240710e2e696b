"""The page in Chromium: a scan's slices and sets, refinement, and what a frame waits for."""

import re
from pathlib import Path

import numpy as np
import pytest

import sblmri
from sblmri.operators.fourier import to_kspace
from sblmri_service.feeding.answers import Answers
from tests.viewer.pages import box_of, drag, expect, expect_frame, greys, open_session, panel, part, spot
from tests.viewer.scans import CROP, flow, scan_image, send_scan
from tests.viewer.sessions import Session, stalled

SAY_COMPILING = """() => {
    Response.prototype.json = async function () {
        return JSON.parse((await this.text()).replaceAll('"compiling":false', '"compiling":true'));
    };
}"""

HOLD_M_MODE = """() => {
    const [send, released] = [fetch, new Promise(resolve => (window.release = resolve))];
    window.fetch = async (url, options) => {
        if (url.includes("/line?")) await released;
        return send(url, options);
    };
}"""


def expect_session(page, session):
    expect(page.locator(".session")).to_have_attribute("data-session", session.id)


def look(page):
    """The frame, the zoom and the window."""
    return [part(page, "position").inner_text(), part(page, "zoom").inner_text(), part(page, "width").input_value()]


def test_slices_montage_sets_and_their_phase_difference(page, server, flow_scan):
    page.goto(f"{server.url}/#/start")
    page.get_by_label("Search the scans").fill("flow")
    expect(page.locator("#sidebar li")).to_have_text(
        [re.compile(r"Flow24×32 · 3 slices · 3 frames\d{4}-\d\d-\d\d \d\d:\d\d")]
    )
    page.locator("#sidebar li a").click()
    expect_session(page, flow_scan[1, 0])
    assert greys(panel(page)).shape == CROP
    expect(panel(page).locator(".letter")).to_have_text(["A", "P", "H", "F"])

    sampling = panel(page, "mask").locator("canvas")
    unzoomed = box_of(sampling)
    for key in ("ArrowLeft", "+"):
        page.keyboard.press(key)
    expect_frame(page, 1)
    expect(part(page, "zoom")).to_have_text("1.3×")
    assert box_of(sampling) == unzoomed
    before, brightness = look(page), greys(panel(page))[0, 5]
    page.mouse.move(*spot(panel(page), 0.5, 0.5))
    page.mouse.wheel(0, 100)
    expect_session(page, flow_scan[0, 0])
    expect(part(page, "sliceName")).to_have_text("Slice 0 · R 10.0 mm")
    assert greys(panel(page))[0, 5] == pytest.approx(brightness / 2, abs=2)
    for key in ("ArrowUp", "e", "ArrowUp"):
        page.keyboard.press(key)
    expect_session(page, flow_scan[2, 1])
    assert look(page) == before
    expect(page).to_have_url(re.compile(flow_scan[2, 1].id))

    difference = panel(page, "phase-difference")
    expect(difference.locator(".title")).to_have_text("Phase: set 1 − set 0")
    page.keyboard.press("r")
    expect(page.locator("[data-chart=region-phase] .line-key")).to_contain_text(re.compile(r"\d"))
    with page.expect_download() as download:
        page.locator("[data-chart=region-phase]").get_by_label("Download this curve").click()
    curve = np.genfromtxt(download.value.path(), delimiter=",", names=True, encoding="utf-8-sig")[
        "phase_difference_rad"
    ]
    np.testing.assert_allclose(curve, flow(np.arange(3)), atol=0.05)

    page.keyboard.press("w")
    page.get_by_role("button", name="Montage").click()
    tiles = page.locator(".montage .panel")
    expect(tiles.locator(".title")).to_have_text([re.compile(f"^Slice {slice} ") for slice in (2, 1, 0)])
    page.keyboard.press("Home")
    expect_frame(page, 0)
    assert [greys(tile)[0].argmax() for tile in tiles.all()] == [0, 0, 0]
    drag(page, spot(tiles.last, 0.5, 0.5), spot(tiles.last, 0.7, 0.5))
    tiles.nth(1).click()
    expect_session(page, flow_scan[1, 1])
    expect(part(page, "montage")).to_be_hidden()


def test_refining_shows_its_progress_can_be_stopped_and_downloads_follow_the_switch(page, http, server):
    [session] = send_scan(http, "Refine me", slices=[0], sets=1).values()
    open_session(page, session)
    with stalled(server):
        session.post(wait=False, kspace=to_kspace(scan_image(3, 0, 0)))
        page.get_by_role("button", name="Refined").click()
        expect(page.locator(".job")).to_contain_text("Refining: 0 of 4 frames")
        expect(panel(page).locator(".tag")).to_have_text("Not refined")
        expect(part(page, "wait")).to_have_text(re.compile(r"Solving frame 3: \d+ s so far"))
        page.get_by_role("button", name="Stop").click()
        expect(page.locator(".job")).to_contain_text("Refinement stopped after 0 of 4 frames")
    expect_frame(page, 3)
    expect(part(page, "wait")).to_be_hidden()

    page.keyboard.press("ArrowLeft")
    page.get_by_role("button", name="Refined").click()
    expect(panel(page).locator(".tag")).to_have_text("Refined")
    errors = [http.get(f"{session.path}/frames/2?refined={refined}").json()["nmse"] for refined in (False, True)]
    solid = page.locator("[data-chart=nmse] .line-key:not(.dashed)")
    expect(solid).to_have_text(
        [f"{name} {10 * np.log10(e):.1f}" for name, e in zip(("live", "refined"), errors, strict=True)]
    )

    page.set_viewport_size({"width": 900, "height": 800})
    title = box_of(page.locator("[data-chart=nmse] h2"))
    assert all(box_of(key)["x"] >= title["x"] + title["width"] for key in solid.all())

    for refined in (True, False):
        page.get_by_text("Download", exact=True).click()
        with page.expect_download() as download:
            page.get_by_role("button", name="NumPy").click()
        assert download.value.suggested_filename == f"Refine-me-slice-0-{'refined' if refined else 'live'}.npy"
        np.testing.assert_array_equal(np.load(download.value.path())[1], session.array(1, refined=refined)[6:30])
        page.get_by_role("button", name="Live").click()
    expect(panel(page).locator(".tag")).to_be_hidden()


def test_compiling_provisional_frames_and_loading_are_shown_and_the_keyboard_can_skip_ahead(page, http):
    session = Session(http, shape=(32, 32), operator="cartesian")
    noise = np.random.default_rng(0).standard_normal((4, 8, 64)).view(complex)
    result = session.post(kspace=noise, lines=np.arange(0, 32, 4))
    open_session(page, session)
    expect(panel(page).locator(".tag")).to_have_text("Provisional")
    expect(part(page, "status")).to_contain_text(result["warnings"][0])
    expect(part(page, "facts")).to_contain_text("orientation unknown")
    expect(part(page, "wait")).to_be_hidden()
    page.evaluate(SAY_COMPILING)
    expect(part(page, "wait")).to_contain_text("Compiling")

    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to the controls")).to_be_in_viewport()
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Window")).to_be_focused()

    page.evaluate(HOLD_M_MODE)
    page.keyboard.press("m")
    loading = page.locator("[data-chart=m-mode] .loading")
    expect(loading).to_be_visible()
    page.evaluate("release()")
    expect(loading).to_be_hidden()


def test_no_message_of_the_library_reaches_the_page_with_a_flag_in_it(page, server):
    sources = "\n".join(path.read_text() for path in Path(sblmri.__file__).parent.rglob("*.py"))
    quoting = [line for line in sources.splitlines() if re.search(r"[\"( ]--[a-z]", line) and "pip " not in line]
    samples = [
        "add --centring kspace-only; see --axes.",
        "--fov-mm: expected a size",
        "a--b --x.npy; uv pip install --python x",
    ]
    page.goto(f"{server.url}/#/start")
    expect(page.locator(".welcome")).to_be_visible()
    said = page.evaluate(
        "async lines => lines.map((await import('./static/js/wording.js')).inPageWords)", [*samples, *quoting]
    )
    field_of_view = Answers.model_fields["fov_mm"].title
    assert said[:3] == ["add “Centring: kspace-only”; see “Axes”.", f"“{field_of_view}”: expected a size", samples[2]]
    assert quoting
    assert [line for line in said[3:] if re.search(r"[\"( ]--[a-z]", line)] == []
