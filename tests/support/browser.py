"""Chromium as found on the PATH, driven by Playwright, for tests, benchmarks and the screenshot."""

import shutil
import socket
from contextlib import contextmanager
from importlib.util import find_spec

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def find_chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def why_no_browser():
    if find_spec("playwright") is None:
        return "the browser tests need Playwright, from the 'dev' extra"
    if find_chromium() is None:
        return "the browser tests need chromium on the PATH (Debian: apt-get install chromium)"
    return None


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    if reason := why_no_browser():
        raise RuntimeError(reason)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def is_listening(port, process):
    """For the other programs that the page is tried with: another browser, and a proxy."""
    assert process.poll() is None, f"{process.args[0]} ended"
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
