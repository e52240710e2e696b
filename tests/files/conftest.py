import shutil
import subprocess
import sys
from typing import NamedTuple

import pytest

from sblmri_service.cli.main import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def sblmri(monkeypatch, capsys, tmp_path):
    """The command, run in this process in an empty folder. It must succeed, or else fail in one line."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        monkeypatch.setattr(sys, "argv", ["sblmri", *map(str, arguments)])
        before = set(tmp_path.rglob("*"))
        with pytest.raises(SystemExit) as stop:
            main()
        result = Run(stop.value.code, *capsys.readouterr())
        assert result.status == int(fails), result
        if fails:
            assert result.err.startswith("error: ") and result.err.count("\n") == 1
            assert set(tmp_path.rglob("*")) == before
        return result

    return run


@pytest.fixture
def tool(tmp_path):
    """Another program, run in the test's folder. The test is skipped where it is not installed."""

    def run(program, *arguments):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
        command = [program, *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    return run
