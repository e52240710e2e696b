"""The examples of docs/scanners.md."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from sblmri_service.cli.main import app
from tests.support.scans import SHAPE, error_of, header, kspace_of, picture, readouts, write_hdf5

PAGE = (Path(__file__).parents[2] / "docs" / "scanners.md").read_text(encoding="utf-8")


@pytest.fixture
def scan(tmp_path):
    lines = [line for t in (0, 1) for line in readouts(kspace_of(picture(time=t), 2, (30, 64)), repetition=t)]
    return write_hdf5(tmp_path / "scan.h5", header(SHAPE, (30, 64)), lines)


def assert_right(images):
    assert [error_of(image, picture(time=t)) < 0.02 for t, image in enumerate(images)] == [True, True]


def test_the_client(scan, scanner_server):
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    assert_right(list(names["reconstruct"](str(scan), ("127.0.0.1", scanner_server.mrd_port))))


def test_the_command(scan, monkeypatch):
    arguments = shlex.split(re.search(r"^sblmri (reconstruct .*)", PAGE, re.MULTILINE)[1], comments=True)
    monkeypatch.chdir(scan.parent)
    app(arguments, standalone_mode=False)
    assert_right(np.load(scan.parent / "images.npy"))
