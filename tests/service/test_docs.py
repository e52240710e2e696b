"""The examples of the service's pages, run as they stand but for the port."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, language, url=""):
    blocks = re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert blocks
    return "".join(blocks).replace("http://127.0.0.1:8000", url)


def test_the_python_examples_reconstruct_the_disc(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(examples("python.md", "python", server.url), names)
    assert names["result"]["nmse"] < 0.01
    assert names["image"].shape == (64, 64)


def test_the_retry_example(server):
    names = {}
    exec(examples("durability.md", "python", server.url), names)
    assert names["first"]["status"] == "done"


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_curl_examples(server, tmp_path):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "no_proxy": "*"}
    script = examples("http.md", "sh", server.url)
    run = subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
    assert '"index":0,"status":"done"' in run.stdout and '"index":1,"status":"done"' in run.stdout
    assert examples("http.md", "json").strip() in run.stdout
    assert (tmp_path / "frame.png").read_bytes().startswith(b"\x89PNG")


def test_the_paper_s_protocol_is_exact(server, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    exec(examples("http.md", "python", server.url), {})
    errors = [float(line) for line in capsys.readouterr().out.split()]
    assert len(errors) == 3 and max(errors) <= 1e-6


@pytest.mark.skipif(not (shutil.which("octave") and shutil.which("curl")), reason="Octave or curl is not installed")
def test_the_matlab_example_under_octave(server, tmp_path):
    script = examples("http.md", "matlab", server.url) + "printf('\\n%g', sumsq((recon - disc)(:)) / sumsq(disc(:)))"
    command, env = ["octave", "--no-gui", "--norc", "--no-history", "--eval", script], os.environ | {"no_proxy": "*"}
    run = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
    assert float(run.stdout.split()[-1]) < 0.01  # Zero filling gives 0.019.


def test_every_route_field_and_metric_is_documented(http):
    page, schema = (DOCS / "http.md").read_text("utf-8"), http.get("/openapi.json").json()
    models = schema["components"]["schemas"]
    names = [
        *schema["paths"],
        *(f"`{name}`" for model in ("SessionInfo", "FrameResult") for name in models[model]["properties"]),
    ]
    metrics = re.findall(r"# TYPE (sblmri_\w+)(?<!_created) ", http.get("/metrics").text)
    assert [name for name in names + metrics if name not in page] == []


def test_the_readme_s_python_example(server):
    names = {}
    exec(examples("../README.md", "python", server.url), names)
    assert names["result"]["index"] == 4
    assert names["result"]["nmse"] < 0.01


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_readme_s_curl_example(server):
    command, env = ["sh", "-ec", examples("../README.md", "sh", server.url)], os.environ | {"no_proxy": "*"}
    assert '"status":"done"' in subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
