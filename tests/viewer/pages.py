"""Looking at the page as a user does: its pixels, and the places of things on screen."""

import csv

import numpy as np
import pytest

from tests.support.server import wait_until

expect = pytest.importorskip("playwright.sync_api", reason="the browser tests need Playwright").expect

READ_CANVAS = "c => [c.height, c.width, [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]]"

DROP = """files => {
    const dataTransfer = new DataTransfer();
    for (const [name, bytes] of files) dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""


def drop(page, *paths):
    page.evaluate(DROP, [[path.name, list(path.read_bytes())] for path in paths])


def open_session(page, session):
    page.goto(f"{session.http.base_url}/#/sessions/{session.id}")
    if session.count:
        expect_frame(page, session.count - 1)


def expect_frame(page, index):
    expect(page.locator(".session")).to_have_attribute("data-frame", str(index))


def part(page, name):
    return page.locator(f"main [data-part={name}]")


def panel(page, layer="image", track=0):
    return page.locator(f".panel[data-layer={layer}][data-track='{track}']")


def colours(holder):
    height, width, values = holder.locator("canvas").evaluate(READ_CANVAS)
    return np.reshape(values, (height, width, 4))[..., :3]


def greys(holder):
    return colours(holder)[..., 0]


def box_of(locator):
    """An element's place on screen, once it has one."""
    return eventually(locator.bounding_box)


def spot(locator, across, down):
    """The screen position at these fractions of an element."""
    box = box_of(locator)
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def drag(page, start, end, **button):
    page.mouse.move(*start)
    page.mouse.down(**button)
    page.mouse.move(*end, steps=2)
    page.mouse.up(**button)


def saved_rows(page, chart):
    with page.expect_download() as download:
        page.locator(f"[data-chart={chart}]").get_by_label("Download this curve").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        return download.value.suggested_filename, list(csv.DictReader(file))


def eventually(condition):
    return wait_until(condition, 120)
