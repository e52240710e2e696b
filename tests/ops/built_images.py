"""The images, really built and run. This takes minutes, so only `docker/check` collects it."""

import base64
import json
import os
import shutil
import subprocess
import tarfile
import zipfile
from contextlib import contextmanager
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
import pytest
import yaml

from sblmri import nmse
from sblmri.version import __version__
from sblmri_service import Client
from tests.support import scans
from tests.support.demo import running
from tests.support.files import coil_kspace, scene
from tests.support.image import ROOT, Buildah, Container, output_of
from tests.support.scanner import exchange
from tests.support.server import free_port, wait_until

pytestmark = pytest.mark.timeout(3600)

LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
IMAGES = scene(3, (32, 24))
KSPACE, MAPS = coil_kspace(IMAGES, 2)


@pytest.fixture(scope="module")
def buildah(tmp_path_factory):
    buildah = Buildah(tmp_path_factory.mktemp("buildah"))
    base = os.environ.get("BASE") or buildah.stand_in_base()
    buildah.build_options += ["--build-arg", f"BASE={base}"]
    yield buildah
    shutil.rmtree(buildah.folder)


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """As one made under umask 077."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in (
        ".dockerignore",
        *(line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"),
    ):
        output_of("cp", "-r", ROOT / name, folder)
    output_of("chmod", "-R", "go=", folder)
    return folder


@pytest.fixture(scope="module")
def default(buildah, checkout):
    buildah("build", *buildah.build_options, "-f", checkout / "docker/Dockerfile", "-t", "sblmri", checkout)
    return Container(buildah, "sblmri")


@contextmanager
def serving(container, folder, **env):
    """The image's own command. Its `process` is the server itself, and not buildah, which stands above that."""
    port = str(free_port())
    command = container.command(*(word.replace("8000", port) for word in container.config["Cmd"]), **env)
    with running(command, folder) as outer:
        inside = psutil.Process(outer.process.pid).children(recursive=True)
        (process,) = (each for each in inside if each.name() == "sblmri")
        try:
            assert process.uids().real == 10001
            yield SimpleNamespace(url=outer.url, port=port, output=outer.output, process=process)
        finally:
            process.terminate()
            assert outer.process.wait(120) == 0


def test_the_default_image_starts_guarded_solves_and_keeps_what_it_took(default, tmp_path):
    services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
    assert f"sblmri {__version__}" in default.run("sblmri", "--version")
    assert list(default.config["ExposedPorts"]) == ["8000/tcp"] and LABEL not in (default.config["Labels"] or {})
    unset = dict.fromkeys(services["server"]["environment"], "")  # With nothing set, Compose passes them empty.
    with serving(default, tmp_path, **unset) as server:
        health = [word.replace("8000", server.port) for word in default.config["Healthcheck"]["Test"][1:]]
        default.run(*health)
        listening = [each.laddr.port for each in server.process.net_connections() if each.status == "LISTEN"]
        assert listening == [int(server.port)]
        assert httpx.get(f"{server.url}/v1/sessions", trust_env=False).status_code == 401
        token = default.run("cat", "secrets/token").strip()
        assert (default.root / "var/lib/sblmri/secrets/token").stat().st_mode & 0o777 == 0o600
        with Client(server.url, token) as client:
            session = client.create_session((32, 24), operator="cartesian")
            results = [session.send(kspace=KSPACE[t], maps=MAPS, reference=IMAGES[t]) for t in range(3)]
        assert all(result["nmse"] < 1e-2 for result in results)
        demo = [server.url if word.startswith("http") else word for word in services["demo"]["command"]]
        feed = default.run(*demo, "--frames", "2")
        assert "2 of 2 frames" in feed
        assert token not in server.output() + feed and "Compiling" not in server.output()
    assert subprocess.run(default.command(*health), capture_output=True).returncode != 0

    with serving(default, tmp_path) as server, Client(server.url, token) as client:
        assert nmse(client.session(session.id).image(2), IMAGES[2]) < 1e-2


def test_the_compiled_solver_serves_another_user_under_a_read_only_root(default, tmp_path):
    np.savez(tmp_path / "scan.npz", kspace=KSPACE, maps=MAPS)
    tmp_path.chmod(0o777)
    read_only = [f"--volume={default.root}{path}:{path}:ro" for path in ("/opt/sblmri", "/var/lib/sblmri")]
    options = ["--user=4321:4321", f"--volume={tmp_path}:/scans", *read_only]
    command = ("sblmri", "reconstruct", "/scans/scan.npz", "-o", "/scans/out.npy", "--refine")
    assert "Compiling" not in default.run(*command, options=options, HOME="/nonexistent")
    assert nmse(np.load(tmp_path / "out.npy"), IMAGES) < 1e-2


def test_the_open_recon_package_holds_a_labelled_image_that_answers_mrd_with_integers(
    default, buildah, checkout, tmp_path
):
    (tmp_path / "manual.pdf").write_bytes(b"%PDF-1.4\n")
    script = checkout / "docker" / "package-openrecon"
    options = [*buildah.build_options, "--build-arg", "SERVICE=localhost/sblmri"]
    output_of(script, tmp_path / "manual.pdf", tmp_path, *options, env=buildah.environment())
    stem = f"OpenRecon_sblmri_sblmri_V{__version__}"
    with zipfile.ZipFile(tmp_path / f"{stem}.zip") as archive:
        assert archive.namelist() == [f"{stem}.tar", f"{stem}.pdf"]
        archive.extract(f"{stem}.tar", tmp_path)
    with tarfile.open(tmp_path / f"{stem}.tar") as saved:
        (manifest,) = json.load(saved.extractfile("manifest.json"))
        label = json.load(saved.extractfile(manifest["Config"]))["config"]["Labels"][LABEL]
    for suffix in ("zip", "tar"):
        (tmp_path / f"{stem}.{suffix}").unlink()
    metadata = json.loads(base64.b64decode(label))
    assert metadata == json.loads((ROOT / "docker" / "openrecon.json").read_text())

    container = Container(buildah, f"openrecon_sblmri_sblmri:v{__version__}")
    assert f"SBLMRI_MRD_PORT={metadata['reconstruction']['port']}" in container.config["Env"]
    lines = [line for t in range(2) for line in scans.readouts(scans.kspace_of(scans.picture(time=t), 2), repetition=t)]
    defaults = json.dumps({"parameters": {each["id"]: str(each["default"]) for each in metadata["parameters"]}})
    with serving(container, tmp_path, SBLMRI_MRD_PORT=(port := free_port())) as server:
        wait_until(lambda: "listening for MRD" in server.output())
        for config in (None, defaults):
            images, texts = exchange(SimpleNamespace(mrd_port=port), scans.stream(scans.header(), lines, config))
            assert not texts and [image.data.dtype for image in images] == [np.int16] * 2
            assert (
                scans.error_of(images[1].data[0, 0] / float(images[1].meta["SblmriScale"]), scans.picture(time=1))
                < 0.05
            )
