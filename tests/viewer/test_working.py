"""The page in Chromium: files in and out, a second method, signing in, and losing the server."""

import shutil
import subprocess

import httpx
import numpy as np
import pytest

from sblmri.operators.fourier import to_kspace
from sblmri_service.feeding.demo import SIDE
from tests.support.server import Server
from tests.viewer.pages import drop, eventually, expect, expect_frame, greys, open_session, panel, part
from tests.viewer.sessions import Session
from tests.viewer.uploading import IMAGES

TOKEN = "correct-horse-battery"


def test_a_dropped_file_is_asked_about_reconstructed_and_downloaded(page, server, tmp_path):
    page.goto(f"{server.url}/#/start")
    expect(page.get_by_role("button", name="Run the demo")).to_be_visible()
    (tmp_path / "notes.txt").write_text("not a scan")
    drop(page, tmp_path / "notes.txt")
    expect(page.locator("#upload .problem")).to_contain_text("notes.txt: expected a file of")

    np.savez(tmp_path / "two é.npz", first=to_kspace(IMAGES[:2]), second=to_kspace(IMAGES))
    np.save(tmp_path / "other.npy", IMAGES)
    drop(page, tmp_path / "other.npy", tmp_path / "two é.npz")
    for answer in ("two é.npz", "second"):
        page.get_by_role("radio", name=answer).check()
        page.get_by_role("button", name="Continue").click()
    expect(page.locator(".job").first).to_contain_text("Finished 3 frames")
    expect_frame(page, 2)
    expect(panel(page).locator(".tag")).to_have_text("Refined")
    assert greys(panel(page))[0].argmax() == 2

    page.get_by_text("Download", exact=True).click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Series as .npy").click()
    assert download.value.suggested_filename == "two-é-npz-refined.npy"
    assert np.linalg.norm(abs(np.load(download.value.path())) - IMAGES) < 0.01 * np.linalg.norm(IMAGES)

    page.get_by_role("button", name="Read differently").click()
    page.locator("#upload").get_by_label("Field of view").fill("48 x 96")
    page.get_by_role("button", name="Reconstruct").click()
    expect(part(page, "facts")).to_contain_text("24×32 · 2×3 mm")


def test_a_folder_of_images_is_undersampled_as_chosen(page, server, tmp_path):
    from PIL import Image

    for index, image in enumerate(IMAGES):
        Image.fromarray(image.astype(np.uint16)).save(tmp_path / f"{index}.png")
    page.goto(f"{server.url}/#/start")
    page.get_by_role("button", name="Choose a file").click()
    page.locator("[data-part=folder]").set_input_files(tmp_path)
    expect(page.locator("[data-part=understood]")).to_contain_text("24×32")
    page.get_by_label("Measured, %").fill("50")
    page.get_by_role("button", name="Reconstruct").click()

    expect_frame(page, 2)
    expect(panel(page, "mask")).to_contain_text("50% measured")
    expect(page.locator(".job").first).to_contain_text("simulated")


def test_a_second_method_shows_beside_the_first_and_a_session_can_be_deleted(page, http):
    session = Session(http).send(3, share=0.7)
    open_session(page, session)
    page.get_by_text("Compare", exact=True).click()
    part(page, "compare").get_by_label("Method").select_option("sbl")
    expect(part(page, "compare").get_by_label("Effort")).to_be_hidden()
    page.get_by_role("button", name="Run and compare").click()
    expect(panel(page, track=1).locator(".title")).to_have_text("SBL")
    expect_frame(page, 2)
    other = page.url.rpartition("/")[2]
    errors = [10 * np.log10(http.get(f"/v1/sessions/{id}/frames/2").json()["nmse"]) for id in (session.id, other)]
    expect(page.locator("[data-chart=nmse] .line-key:not(.dashed)")).to_contain_text([f"{e:.1f}" for e in errors])

    http.delete(f"/v1/sessions/{other}")
    page.get_by_role("link", name="Show what is here").click()
    page.get_by_role("button", name="Delete this scan").click()
    page.get_by_role("button", name="Delete", exact=True).click()
    eventually(lambda: http.get(session.path).status_code == 404)
    expect(page.locator(f"#sidebar [data-key='{session.id}']")).to_have_count(0)


def test_the_docs_page_works_offline(page, server):
    assert "script-src 'self';" in page.goto(f"{server.url}/docs").headers["content-security-policy"]
    page.get_by_role("button", name="/healthz").first.click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table .response .response-col_status")).to_have_text("200")


@pytest.mark.skipif(not shutil.which("curl"), reason="the page's example needs curl")
def test_sign_in_first_request_restart_and_demo(page, tmp_path):
    with (
        Server(tmp_path, env={"SBLMRI_TOKEN": TOKEN}) as server,
        httpx.Client(base_url=server.url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=240) as http,
    ):
        page.allowed += ["401 (Unauthorized) " + server.url + "/v1/sign-in", "net::ERR_"]
        assert httpx.get(f"{server.url}/v1/internal/overview").status_code == 401
        page.goto(server.url)
        for token in ("wrong", TOKEN):
            page.get_by_label("API token").fill(token)
            page.keyboard.press("Enter")
            expect(page.locator("main")).to_contain_text("Run the demo" if token == TOKEN else "not this server's")

        example = part(page, "example").text_content()
        subprocess.run(["sh", "-c", example], env={"SBLMRI_TOKEN": TOKEN}, check=True, capture_output=True)
        expect(part(page, "name")).to_have_text("First request")
        expect_frame(page, 0)

        session = Session(http).send(2)
        open_session(page, session)
        server.kill()
        expect(page.get_by_role("status").first).to_contain_text("Connection to the server lost")
        page.context.set_offline(True)
        server.start()
        session.send(3)
        page.context.set_offline(False)
        expect(page.locator("#connection")).to_contain_text("Reconnected")
        expect(page.locator(".session")).to_have_attribute("data-received", "5")
        expect_frame(page, 4)

        page.get_by_role("link", name="Demo").click()
        page.get_by_role("button", name="Run the demo").click()
        expect(part(page, "facts")).to_contain_text(f"{SIDE}×{SIDE}")
        page.get_by_role("button", name="Stop").click()
        expect(page.locator(".job").first).to_contain_text("Stopped: incomplete")
        demo = [scan["origin"] for scan in http.get("/v1/scans").json()["scans"] if scan["origin"]]
        assert [(origin["source"], origin["status"]) for origin in demo] == [("demo", "stopped")] * 2

        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("API token")).to_be_visible()
        assert page.context.cookies() == []
        assert TOKEN not in server.log() + " ".join(page.asked)
        assert server.stop() == 0
