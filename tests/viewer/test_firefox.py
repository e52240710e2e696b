"""The page's main path in Mozilla's own Firefox, which Playwright cannot drive: a file in, pictures, and files out."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest

from sblmri.operators.fourier import to_kspace
from tests.support.browser import is_listening
from tests.support.server import free_port, wait_until
from tests.viewer.pages import DROP, READ_CANVAS
from tests.viewer.uploading import IMAGES

FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")

NOTE_ERRORS = """() => {
    window.errors = [];
    for (const type of ["error", "unhandledrejection", "securitypolicyviolation"]) {
        addEventListener(type, event => errors.push(`${type} ${event.message ?? event.reason ?? ""}`));
    }
}"""


@pytest.fixture
def firefox(tmp_path):
    """Downloads go to `tmp_path`. Marionette's own defaults keep the browser from calling home."""
    if FIREFOX is None:
        pytest.skip("this needs Firefox on the PATH (Debian: apt-get install firefox-esr)")
    with warnings.catch_warnings(action="ignore"):
        marionette = pytest.importorskip("marionette_driver.marionette", reason="this needs the 'dev' extra")
    port, profile = free_port(), tmp_path / "profile"
    preferences = {"marionette.port": port, "browser.download.folderList": 2, "browser.download.dir": str(tmp_path)}
    profile.mkdir()
    (profile / "user.js").write_text(
        "".join(f"user_pref({name!r}, {value!r});\n" for name, value in preferences.items())
    )
    command = [FIREFOX, "--headless", "--marionette", "--no-remote", "--profile", profile]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: is_listening(port, process))
            browser = marionette.Marionette("127.0.0.1", port=port)
            browser.start_session({"timeouts": {"implicit": 120_000}}, timeout=120)
            browser.set_window_rect(width=1280, height=900)
            yield browser
            browser.delete_session()
        finally:
            process.terminate()


def run(browser, function, *arguments):
    return browser.execute_script(f"return ({function})(...arguments)", arguments, sandbox=None)


def showing(browser, text, tag="*"):
    return browser.find_element("xpath", f"//{tag}[contains(., '{text}')]")


def saved(path):
    return wait_until(lambda: path.is_file() and path.stat().st_size and not any(path.parent.glob("*.part")) and path)


def test_a_dropped_file_is_asked_about_reconstructed_measured_and_downloaded(firefox, server, tmp_path):
    np.savez(tmp_path / "two é.npz", first=to_kspace(IMAGES[:2]), second=to_kspace(IMAGES))
    firefox.navigate(f"{server.url}/#/start")
    showing(firefox, "Run the demo", "main//button")
    run(firefox, NOTE_ERRORS)
    run(firefox, DROP, [["two é.npz", list((tmp_path / "two é.npz").read_bytes())]])
    showing(firefox, "second", "dialog//label").click()
    showing(firefox, "Continue", "button").click()

    showing(firefox, "Finished 3 frames")
    showing(firefox, "Refined", "figcaption")
    firefox.find_element("css selector", ".session[data-frame='2']")
    stage = firefox.find_element("css selector", ".stage")
    stage.send_keys("\ue012r")  # The left arrow, and the region's key.
    firefox.find_element("css selector", ".session[data-frame='1']")
    canvas = firefox.find_element("css selector", "[data-layer=image] canvas")
    height, width, values = run(firefox, READ_CANVAS, canvas)
    assert np.reshape(values, (height, width, 4))[0, :, 0].argmax() == 1
    assert canvas.rect["width"] / canvas.rect["height"] == pytest.approx(32 / 24, rel=0.02)

    showing(firefox, "Download", "summary").click()
    showing(firefox, "Series as .npy", "a").click()
    series = abs(np.load(saved(tmp_path / "two-é-npz-refined.npy")))
    assert np.linalg.norm(series - IMAGES) < 0.01 * np.linalg.norm(IMAGES)
    firefox.find_element("css selector", "[aria-label^='Download this curve']").click()
    curve = np.genfromtxt(saved(tmp_path / "two-é-npz-region-mean-refined.csv"), delimiter=",", names=True)
    np.testing.assert_allclose(curve["mean"], IMAGES[:, 11:13, 14:18].mean((1, 2)), rtol=0.01)
    assert run(firefox, "() => errors") == []
