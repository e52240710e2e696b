"""Chromium as found on the PATH, driven by Playwright, for tests, benchmarks and the screenshot."""

import shutil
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
