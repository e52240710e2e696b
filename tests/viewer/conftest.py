import httpx
import pytest

from tests.support.browser import chromium, why_no_browser
from tests.support.server import Server
from tests.viewer.scans import send_scan
from tests.viewer.sessions import PLANT_FAULTS

PATIENCE_MS = 120_000
NO_DISK_BANNER = {"SBLMRI_DISK_WARNING_MINUTES": 1e-6}
"""Other programs may write fast, and a banner would move the page under a test's pointer."""


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("viewer"), plant=PLANT_FAULTS, env=NO_DISK_BANNER) as server:
        yield server


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.url, timeout=240, trust_env=False) as client:
        yield client


@pytest.fixture(scope="package")
def flow_scan(server):
    """The scan "Flow", by (slice, set). Tests leave it as it is."""
    with httpx.Client(base_url=server.url, timeout=240, trust_env=False) as client:
        yield send_scan(client, "Flow")


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop running in this thread, so it must not outlive a module."""
    if reason := why_no_browser():
        pytest.skip(reason)
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE_MS)
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A tab whose console must stay clean, but for lines that hold a text in `page.allowed`, and which stays home."""
    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.allowed, said, asked = [], [], []
        page.on("console", lambda message: said.append(f"{message.text} {message.location['url']}"))
        page.on("pageerror", lambda error: said.append(f"{error}\n{error.stack}"))
        page.on("request", lambda request: asked.append(request.url))
        page.asked = asked
        yield page
    assert [line for line in said if not any(text in line for text in page.allowed)] == [], said
    assert [url for url in asked if not url.startswith(("http://127.0.0.1:", "data:", "blob:"))] == []
