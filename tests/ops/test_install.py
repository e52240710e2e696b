"""Every way to install, in one clean environment outside the checkout. These download the pinned packages."""

import re
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import yaml

from sblmri_service import Client
from tests.support.demo import running
from tests.support.image import ROOT, Image
from tests.support.server import free_port

pytestmark = [
    pytest.mark.timeout(1200),
    pytest.mark.skipif(sys.platform != "linux" or sys.version_info[:2] != (3, 11), reason="the image is Linux, 3.11"),
]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")
    yield Image(folder).build()
    shutil.rmtree(folder)


def assert_whole_page(url):
    page = ROOT / "frontend" / "sblmri_frontend"
    files = [path for path in page.rglob("*") if path.suffix in (".js", ".css", ".svg")]
    assert files
    with httpx.Client(base_url=url, trust_env=False) as http:
        assert http.get("/").text == (page / "index.html").read_text()
        assert [path for path in files if http.get(f"/static/{path.relative_to(page)}").status_code != 200] == []


def test_the_installed_image_starts_guarded_and_takes_the_demo_feed(image, tmp_path):
    services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
    port = str(free_port())
    assert re.search(f"data (loaded from|saved to) '{re.escape(image.env['NUMBA_CACHE_DIR'])}", image.compilation)

    def in_container(command):
        words = [image.relocated(word).replace("//server:", "//127.0.0.1:").replace("8000", port) for word in command]
        return [*image.commands["ENTRYPOINT"], *words]

    start = in_container(image.commands["CMD"])
    check = in_container(services["server"]["healthcheck"]["test"][1:])
    # With nothing set, compose passes its variables empty.
    env = image.env | dict.fromkeys(services["server"]["environment"], "")
    with running(start, tmp_path, env) as server:
        image.run(*check)
        assert httpx.get(f"{server.url}/v1/sessions", trust_env=False).status_code == 401
        token = image.run("cat", "secrets/token").strip()
        assert (image.workdir / "secrets" / "token").stat().st_mode & 0o777 == 0o600
        feed = image.run(*in_container(services["demo"]["command"]), "--frames", "2")
        assert feed.count("2 of 2 frames") == 2
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert token not in server.output() + feed and "Compiling" not in server.output()
    assert subprocess.run(check, env=image.env, capture_output=True).returncode != 0

    with running(start, tmp_path, env) as server, Client(server.url, token) as client:
        assert [session.info["finished"] for session in client.sessions()] == [2, 2]
    assert (image.workdir / "data" / "catalog.sqlite").exists()


def test_the_image_s_user_can_read_all_that_it_runs(image):
    home = Path(image.relocated("/opt/sblmri"))
    needed = [home / "entrypoint.sh", home / "healthcheck.py", *home.glob("venv/lib/*/site-packages/sblmri*/**/*")]
    assert len(needed) > 100
    assert [path for path in needed if not path.stat().st_mode & stat.S_IROTH] == []


def test_the_installed_wheel_runs_the_demo(image, tmp_path):
    assert str(image.folder) in image.run("python", "-c", "import sblmri_frontend; print(sblmri_frontend.__file__)")
    with running(["sblmri", "demo", "--port", "0", "--frames", "2"], tmp_path, image.env) as demo:
        demo.printed(r"(?s)(2 of 2 frames.*){2}")
        assert_whole_page(demo.url)


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="this is not a git checkout")
def test_an_install_from_a_git_url_runs_the_demo(image, tmp_path):
    image.run("pip", "install", "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
    with running(["sblmri", "demo", "--port", "0", "--frames", "2"], tmp_path, image.env) as demo:
        demo.printed("protocol.*2 of 2 frames")
        assert_whole_page(demo.url)


def test_the_demo_script_installs_only_once(image):
    venv = image.relocated("/opt/sblmri/venv")
    first, second = (image.run(ROOT / "scripts" / "demo", "--help", SBLMRI_VENV=venv) for _ in range(2))
    assert "Installing" in first and "Installing" not in second
    assert "--frames" in first and "--frames" in second
