import httpx
import pytest

from sblmri_service import Client
from tests.support.server import Server


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    """One server with the default settings, for the tests that neither stop it nor need it empty."""
    with Server(tmp_path_factory.mktemp("données 100%?")) as running:
        yield running


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.url, timeout=240, trust_env=False) as client:
        yield client


@pytest.fixture
def client(server):
    with Client(server.url) as connected:
        yield connected
