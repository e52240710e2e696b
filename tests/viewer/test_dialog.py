"""The dialog that opens a file, in Chromium: it keeps what the user chose, and sends nothing else."""

import numpy as np

from sblmri.operators.fourier import to_kspace
from tests.viewer.pages import drop, eventually, expect, part
from tests.viewer.uploading import IMAGES


def dialog(page):
    return page.locator("#upload")


def shown_scan(page, http, name):
    expect(part(page, "name")).to_have_text(name)
    expect(dialog(page)).to_be_hidden()
    return eventually(lambda: http.get(f"/v1/scans/{page.url.rpartition('/')[2]}").json())


def test_hidden_fields_are_neither_checked_nor_sent_and_choices_outlast_a_new_reading(page, http, server, tmp_path):
    np.savez(tmp_path / "images.npz", images=IMAGES)
    np.save(tmp_path / "raw.npy", to_kspace(np.stack([IMAGES[:2]] * 2))[:, :, None].repeat(3, axis=2))
    page.goto(f"{server.url}/#/start")
    expect(page.locator(".welcome")).to_be_visible()
    drop(page, tmp_path / "images.npz")
    dialog(page).get_by_label("Sampling").select_option("gaussian")
    expect(dialog(page).get_by_label("Effort")).to_be_hidden()
    page.get_by_label("Measured, %").fill("")
    page.get_by_role("button", name="Cancel").click()

    drop(page, tmp_path / "raw.npy")
    expect(dialog(page).get_by_role("radio", name="echoes").first).to_be_visible()
    expect(dialog(page).get_by_role("radio", name="sets").first).to_be_visible()
    dialog(page).get_by_label("Or another").fill("slice,frame,coil,y,x")
    page.get_by_role("button", name="Continue").click()
    assert shown_scan(page, http, "raw.npy")["origin"]["undersampling"] == {}

    page.get_by_role("button", name="Read differently").click()
    dialog(page).get_by_label("Series").select_option("1")
    dialog(page).get_by_label("Method").select_option("sbl")
    dialog(page).get_by_label("Effort").select_option("1")
    dialog(page).get_by_label("Slice thickness").fill("0,6")
    page.get_by_role("button", name="Reconstruct").click()
    [session] = shown_scan(page, http, "raw.npy, slice 1")["sessions"]
    assert (session["method"], session["effort"], session["geometry"]["slice_thickness_mm"]) == ("sbl", 1, 0.6)

    page.get_by_role("button", name="Read differently").click()
    for label, value in (("Series", "1"), ("Method", "sbl"), ("Effort", "1")):
        expect(dialog(page).get_by_label(label)).to_have_value(value)


def test_escape_while_starting_leaves_no_scan(page, http, server, tmp_path):
    np.save(tmp_path / "unwanted.npy", to_kspace(IMAGES))
    page.goto(f"{server.url}/#/start")
    expect(page.locator(".welcome")).to_be_visible()
    made = []
    page.route("**/v1/scans", lambda route: made.append((route, route.fetch())))
    drop(page, tmp_path / "unwanted.npy")
    eventually(lambda: page.title() and made)
    expect(dialog(page)).to_contain_text("Starting…")
    page.keyboard.press("Escape")
    expect(dialog(page)).to_be_hidden()
    [(route, response)] = made
    route.fulfill(response=response)
    eventually(lambda: page.title() and http.get(f"/v1/scans/{response.json()['id']}").status_code == 404)
    expect(page.locator(".welcome")).to_be_visible()


def test_six_axes_are_asked_about_and_a_lone_fid_points_to_its_folder(page, server, tmp_path):
    np.save(tmp_path / "six.npy", np.broadcast_to(to_kspace(IMAGES[0]), (5, 3, 2, 4, 24, 32)).astype(np.complex64))
    (tmp_path / "fid").write_bytes(np.random.default_rng(0).standard_normal(4096).tobytes())
    page.goto(f"{server.url}/#/start")
    page.get_by_role("button", name="Choose a file").click()
    page.locator("[data-part=files]").set_input_files(tmp_path / "six.npy")
    expect(dialog(page).locator("[data-part=question]")).to_contain_text("Which axes?")
    drop(page, tmp_path / "fid")
    expect(dialog(page).locator(".problem")).to_contain_text("experiment's folder")
