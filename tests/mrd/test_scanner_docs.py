"""The examples of docs/scanners.md and docs/connecting-a-scanner.md."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from sblmri_service.cli.main import app
from sblmri_service.scanner.choices import FIELDS, Choices
from tests.support.scanner import exchange, mrd_server
from tests.support.scans import SHAPE, error_of, header, kspace_of, picture, readouts, write_hdf5

DOCS = Path(__file__).parents[2] / "docs"
PAGE, GUIDE = ((DOCS / name).read_text(encoding="utf-8") for name in ("scanners.md", "connecting-a-scanner.md"))


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [line for t in (0, 1) for line in readouts(kspace_of(picture(time=t), 2, (30, 64)), repetition=t)]
    return write_hdf5(tmp_path / "scan.h5", header(SHAPE, (30, 64)), lines)


def assert_right(images):
    assert [error_of(image, picture(time=t)) < 0.02 for t, image in enumerate(images)] == [True, True]


def test_the_guides_client_and_picture(scan, scanner_server, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL):
        exec(code.replace("9002", str(scanner_server.mrd_port)), names)
    assert_right([image.data[0, 0] for image in names["images"][:2]])
    assert_right([image.data[0, 0] for image in names["images"][2:]])
    assert Path("replies.png").stat().st_size > 10_000


def test_the_guides_server_admits_only_the_scanner(tmp_path):
    """As written, but listening on loopback."""
    first, second = (shlex.split(line) for line in re.findall(r"^sblmri serve (.*)", GUIDE, re.MULTILINE))
    assert first == second[:2] == ["--mrd-port", "9002"]
    assert second[2] == "--host"
    with mrd_server(tmp_path, *second[4:]) as server:
        images, (text,) = exchange(server, b"")
    assert not images
    assert re.search(r"`ERROR … (.*?)`", GUIDE)[1] in text


def test_the_settings_that_are_shown_are_valid_and_all_are_listed():
    shown = re.findall(r"`(\{.*?\})`", GUIDE)
    assert len(shown) == 5
    assert all(Choices().with_config_text(text) != Choices() for text in shown)
    assert [name for name in FIELDS if f"`{name}`" not in PAGE] == []


def test_the_command(scan):
    arguments = shlex.split(re.search(r"^sblmri (reconstruct .*)", PAGE, re.MULTILINE)[1], comments=True)
    app(arguments, standalone_mode=False)
    assert_right(np.load(scan.parent / "images.npy"))
