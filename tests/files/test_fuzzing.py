import os
import subprocess
import sys
from pathlib import Path


def test_cut_and_damaged_files_are_read_or_refused_without_a_crash_or_a_hang(tmp_path):
    command = [sys.executable, "-m", "tests.support.file_fuzzing", tmp_path, "8"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, f"at {run.stdout.splitlines()[-1:]}: {run.stderr[-3000:]}"
    assert len({line.split()[0] for line in run.stdout.splitlines()}) == 20
