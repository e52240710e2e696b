"""The ways to install, in an environment outside the checkout that borrows this one's dependencies."""

import os
import shutil
import sys
import sysconfig
import zipfile
from email import message_from_bytes

import httpx
import pytest
import yaml

from sblmri.version import __version__
from tests.support.demo import clean_environment, running
from tests.support.image import ROOT, output_of

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the scripts need a POSIX shell")


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    output_of(sys.executable, "-m", "venv", "--without-pip", folder)
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder


def environment(venv, **changes):
    return clean_environment(PATH=f"{venv}/bin:{os.defpath}", PYTHONPATH="", **changes)


def pip(venv, *words):
    return output_of(venv / "bin" / "python", "-m", "pip", *words, env=environment(venv))


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="this is not a git checkout")
def test_a_wheel_from_a_git_url_has_its_licences_and_serves_the_whole_page(venv, tmp_path):
    pip(venv, "wheel", "--no-deps", "--wheel-dir", tmp_path, f"git+{ROOT.as_uri()}")
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        metadata = message_from_bytes(archive.read(f"sblmri-{__version__}.dist-info/METADATA"))
        notices = archive.read(f"sblmri-{__version__}.dist-info/licenses/LICENSE").decode()
    assert metadata["License-Expression"].startswith("BSD-3-Clause") and "the sblmri authors" in notices
    for vendored in ROOT.glob("frontend/*/vendor/*"):
        assert (vendored / "LICENSE").read_text() in notices

    pip(venv, "install", "--no-deps", "--ignore-installed", wheel)
    where = output_of("python", "-c", "import sblmri_frontend as page; print(page.__file__)", env=environment(venv))
    assert where.startswith(str(venv))
    page = ROOT / "frontend" / "sblmri_frontend"
    files = [path.relative_to(page) for path in page.rglob("*") if path.suffix in (".js", ".css", ".svg")]
    # The checkout's compiled solver is not the installed one's, and the page needs none.
    command = ["sblmri", "serve", "--port", "0", "--no-warm-up"]
    with running(command, tmp_path, environment(venv)) as server, httpx.Client(trust_env=False) as http:
        assert http.get(server.url).text == (page / "index.html").read_text()
        assert files and [path for path in files if http.get(f"{server.url}/static/{path}").status_code != 200] == []


def test_the_demo_script_installs_only_once(venv):
    env = environment(venv, SBLMRI_VENV=str(venv))
    first, second = (output_of(ROOT / "scripts" / "demo", "--help", env=env) for _ in range(2))
    assert "Installing" in first and "Installing" not in second
    assert "--frames" in first and "--frames" in second


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
