"""Signing in through a real proxy that does TLS: nginx, on loopback, with the settings that the manual gives."""

import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from tests.support.browser import is_listening
from tests.support.server import Server, free_port, wait_until
from tests.viewer.pages import expect, expect_frame
from tests.viewer.sessions import Session

TOKEN = "correct-horse-battery"
NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
MANUAL = Path(__file__).parents[2] / "docs" / "viewer.md"

CONFIG = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path f; uwsgi_temp_path u; scgi_temp_path s;
    server {{
        listen 127.0.0.1:{port} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;
        {location}
    }}
}}
"""


@contextmanager
def nginx(folder, port, server):
    [location] = re.findall(r"```nginx\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)
    location = location.replace("http://127.0.0.1:8000", server.url)
    (folder / "nginx.conf").write_text(CONFIG.format(port=port, location=location))
    certify = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(certify.split(), cwd=folder, check=True, capture_output=True)

    with subprocess.Popen([NGINX, "-p", folder, "-c", folder / "nginx.conf", "-e", "stderr"]) as process:
        try:
            wait_until(lambda: is_listening(port, process))
            yield
        finally:
            process.kill()


@pytest.mark.skipif(not (NGINX and shutil.which("openssl")), reason="this needs nginx and openssl")
def test_signing_in_and_following_a_scan_through_tls_under_a_path(browser, tmp_path):
    origin = f"https://127.0.0.1:{(port := free_port())}"
    with (
        Server(tmp_path / "data", "--allowed-origin", origin, env={"SBLMRI_TOKEN": TOKEN}) as server,
        httpx.Client(base_url=server.url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=240) as http,
        nginx(tmp_path, port, server),
        browser.new_context(ignore_https_errors=True) as context,
    ):
        session, page, statuses = Session(http).send(), context.new_page(), []
        page.on("response", lambda response: response.url.endswith("start=0") and statuses.append(response.status))
        # With the list's requests held, a new frame can only come as an event, which the proxy must not buffer.
        page.route("**/overview?*", lambda route: None)
        page.goto(f"{origin}/mri/#/sessions/{session.id}")
        page.get_by_label("API token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect_frame(page, 0)
        session.send()
        expect_frame(page, 1)
        [cookie] = context.cookies()
        assert (statuses[0], cookie["secure"], cookie["httpOnly"], cookie["sameSite"]) == (200, True, True, "Strict")

        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("API token")).to_be_visible()
        assert context.cookies() == []
