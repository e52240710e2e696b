"""The page in Chromium: following a session, and the habits of a medical viewer."""

import numpy as np
import pytest

from tests.viewer.pages import (
    box_of,
    colours,
    drag,
    eventually,
    expect,
    expect_frame,
    greys,
    open_session,
    panel,
    part,
    spot,
)
from tests.viewer.sessions import FAILING_SEED, SHAPE, Session, true_image

HEIGHT, WIDTH = SHAPE

COUNT_BLUE = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    return data.filter((blue, n) => n % 4 === 2 && blue > 240 && data[n - 2] < 120).length;
}"""


def bright_column(page):
    return greys(panel(page))[0].argmax()


def test_pixels_and_the_list_change_as_frames_arrive(page, http):
    session = Session(http, name="Ramp")
    open_session(page, session)
    expect(panel(page)).to_contain_text("Waiting for the first frame")
    for index in range(3):
        session.send()
        expect_frame(page, index)
        assert bright_column(page) == index

    expect(page.locator("#sidebar [aria-current]")).to_contain_text("Ramp8×12 · 3 frames")
    result = http.get(f"{session.path}/frames/2").json()
    nmse = page.locator("[data-chart=nmse] .line-key")
    expect(nmse.first).to_have_text(f"true {10 * np.log10(result['nmse']):.1f}")
    expect(nmse.nth(1)).to_have_text(f"estimated {10 * np.log10(result['estimated_nmse']):.1f}")
    expect(page.locator("[data-chart=support] .line-key")).to_have_text(str(result["support_size"]))
    for chart in ("nmse", "latency", "support"):
        eventually(lambda chart=chart: page.locator(f"[data-chart={chart}] canvas").evaluate(COUNT_BLUE) > 100)
    kept = session.layers(2, "support")["pictures"]["support"] == 1
    eventually(lambda: np.array_equal((colours(panel(page, "support")) == (0x3A, 0x7F, 0xD0)).all(axis=2), kept))


def test_pause_step_scrub_chart_cine_and_live(page, http):
    session = Session(http).send(6)
    open_session(page, session)
    page.keyboard.press("Space")
    session.send()
    expect(part(page, "position")).to_have_text("5 / 6")
    for key, index in [("ArrowLeft", 4), ("Home", 0), ("ArrowLeft", 6), ("ArrowRight", 0), ("End", 6)]:
        page.keyboard.press(key)
        expect_frame(page, index)
    part(page, "scrubber").fill("2")
    expect_frame(page, 2)
    assert bright_column(page) == 2
    chart = page.locator("[data-chart=nmse] .u-over")
    eventually(lambda: chart.locator(".marker").evaluate("m => parseInt(m.style.left)") == 33)
    page.mouse.click(*spot(chart, 0.5, 0.5))
    expect_frame(page, 3)

    seen = set()
    page.get_by_label("Play as a cine loop").click()
    eventually(lambda: seen.add(bright_column(page)) or seen >= {0, 1, 6})
    page.keyboard.press("Space")
    expect(page.locator(".session")).to_have_attribute("data-mode", "paused")
    page.get_by_role("button", name="Follow").click()
    session.send()
    expect_frame(page, 7)


def test_window_cursor_zoom_and_aspect(page, http):
    session = Session(http, geometry={"pixel_spacing_mm": [3, 1]}).send()
    open_session(page, session)
    canvas, image = panel(page).locator("canvas"), session.array(0)
    eventually(lambda: box_of(canvas)["width"] > 50)
    box = box_of(canvas)
    assert box["height"] / box["width"] == pytest.approx(3 * HEIGHT / WIDTH, rel=0.01)

    page.mouse.move(*spot(canvas, 7.5 / WIDTH, 2.5 / HEIGHT))
    expect(panel(page).locator(".readout")).to_have_text(f"x 7 y 2 {image[2, 7]:.6g}")
    expect(panel(page, "reference").locator(".readout")).to_have_text("1200")

    # A window two units wide, of nearly four thousand: 8-bit values could not place a row inside it.
    for name, value in [("width", "2"), ("level", "1200")]:
        part(page, name).fill(value)
        part(page, name).press("Enter")
    eventually(lambda: greys(panel(page, "reference"))[1:4, 7].tolist() == [0, 160, 255])
    drag(page, spot(canvas, 0.5, 0.2), spot(canvas, 0.5, 0.4))
    eventually(lambda: 0 < greys(panel(page, "reference"))[2, 7] < 160)

    def placing(layer):
        (x, _), (middle, _) = (spot(panel(page, layer).locator(each), 0.5, 0.5) for each in ("canvas", ".viewport"))
        return (x - middle) / box_of(panel(page, layer).locator("canvas"))["width"]

    beside = panel(page, "reference").locator("canvas")
    before = box_of(beside)["width"]
    page.mouse.wheel(0, -500)
    eventually(lambda: box_of(beside)["width"] == pytest.approx(np.e * before, rel=0.01))
    start = spot(panel(page), 0.5, 0.5)
    drag(page, start, (start[0] + 100, start[1]), button="right")
    eventually(lambda: placing("image") > 0.1 and placing("reference") == pytest.approx(placing("image"), abs=0.01))
    page.keyboard.press("0")
    eventually(lambda: box_of(canvas) == pytest.approx(box))


def test_a_line_gives_m_mode_and_a_region_its_curve(page, http):
    session = Session(http).send(4)
    open_session(page, session)
    canvas = panel(page).locator("canvas")
    page.get_by_role("button", name="M-mode").click()
    m_mode = page.locator("[data-chart=m-mode]")
    expect(m_mode).to_contain_text("frames 0 to 3")
    drag(page, spot(canvas, 0.5 / WIDTH, 0.1), spot(canvas, 8.5 / WIDTH, 0.1))
    session.send()
    eventually(lambda: greys(m_mode).argmax(axis=0).tolist() == [0, 1, 2, 3, 4])
    page.mouse.click(*spot(m_mode.locator("canvas"), 0.5, 0.5))
    expect_frame(page, 2)

    page.keyboard.press("r")
    drag(page, spot(canvas, 2 / WIDTH, 1 / HEIGHT), spot(canvas, 3 / WIDTH, 3 / HEIGHT))
    mean = page.locator("[data-chart=region] .line-key")
    expect(mean).to_have_text("3150")
    with page.expect_download() as download:
        page.get_by_label("Download this curve").click()
    curve = np.genfromtxt(download.value.path(), delimiter=",", names=True, encoding="utf-8-sig")
    np.testing.assert_allclose(curve["mean"], [true_image(t)[1:3, 2].mean() for t in range(5)], rtol=1e-3)

    for _ in range(13):
        page.keyboard.press("Shift+ArrowDown")
    expect(mean).to_have_text("3250")
    page.keyboard.press("Delete")
    expect(mean).to_have_count(0)


def test_names_warnings_and_failures_are_plain_text_even_at_phone_width(page, http):
    name = "<img src=x onerror=alert(1)>" + "W" * 300
    session = Session(http, name=name).send(share=0.1).send(seed=FAILING_SEED)
    page.set_viewport_size({"width": 360, "height": 700})
    open_session(page, session)

    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    expect(panel(page)).to_contain_text("Frame 1 could not be reconstructed")
    expect(panel(page)).to_contain_text("a <b>planted</b> fault")
    expect(part(page, "notesBadge")).to_contain_text("1 failed frame")
    part(page, "noteList").get_by_role("button", name="frame 0").first.click()
    expect(part(page, "status")).to_contain_text(http.get(f"{session.path}/frames/0").json()["warnings"][0])
    assert box_of(panel(page))["width"] > 320
    assert page.evaluate("[...document.querySelectorAll('html, main')].every(e => e.scrollWidth <= 360)")
    page.get_by_role("button", name="Scans").click()
    expect(page.locator("#sidebar [aria-current] strong")).to_have_text(name)
    assert page.locator("img[src=x]").count() == 0


def test_a_long_session_opens_at_its_newest_frame_and_fills_in_the_rest(page, http):
    session = Session(http, shape=(2, 2))
    for seed in range(130):
        http.post(f"{session.path}/frames", params={"wait": seed == 129}, json={"y": [1, 2, 3, 4], "seed": seed})
    session.count = 130
    open_session(page, session)

    expect(page.locator(".session")).to_have_attribute("data-received", "130")
    expect(page.locator(".session")).to_have_attribute("data-frame", "129")
    # The events of the last hundred frames may come in a few pieces, and the newest frame of each may be drawn.
    assert len({url.split("?")[0] for url in page.asked if "layer=" in url}) < 10
    expect(panel(page, "std")).to_be_visible()
    expect(panel(page, "error")).to_have_count(0)


def test_a_slow_link_skips_frames_and_never_queues_them(page, http):
    session = Session(http).send()
    open_session(page, session)
    held = []
    page.route("**/frames/1?layer=*", lambda route: held.append(route))
    session.send()
    eventually(lambda: page.title() and held)
    session.send(4)
    expect(part(page, "position")).to_have_text("0 / 5")
    held[0].continue_()

    expect_frame(page, 5)
    assert {url.split("?")[0].rsplit("/", 1)[1] for url in page.asked if "layer=" in url} == {"0", "1", "5"}
    expect(page.locator(".session")).to_have_attribute("data-received", "6")


def test_the_side_pictures_of_a_fast_scan_come_less_often_and_catch_up(page, http):
    session = Session(http).send()
    open_session(page, session)
    eventually(lambda: greys(panel(page, "reference")).any())
    page.evaluate("() => { performance.now = () => 0; }")
    session.send()
    expect_frame(page, 1)
    assert [bright_column(page), greys(panel(page, "reference"))[0].argmax()] == [1, 0]
    page.keyboard.press("Space")
    eventually(lambda: greys(panel(page, "reference"))[0].argmax() == 1)


def test_the_history_keeps_only_its_latest_frames_and_a_few_kinds_of_warning(page, server):
    page.goto(f"{server.url}/#/start")
    kept = page.evaluate("""async () => {
        const { History, KEPT_FRAMES } = await import("./static/js/session/history.js");
        const history = new History();
        const add = (index, ...warnings) => history.add({ index, status: "done", support_size: index, warnings });
        for (let index = 0; index < 200; index++) add(index, `${index} too few`, "a".repeat(index));
        for (const index of [KEPT_FRAMES + 7, 7]) add(index);
        const { support } = history.figures;
        const counts = [...history.notes.values()].map(note => note.count);
        return [support.has(7), support.get(KEPT_FRAMES + 7), support.get(8), counts];
    }""")
    assert kept == [False, 100_007, 8, [200, *[1] * 49, 151]]
