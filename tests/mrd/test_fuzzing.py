"""Damaged input gives frames or a plain refusal: no crash and no hang. SBLMRI_FUZZ_RUNS makes the runs longer."""

import os

from sblmri import SblmriError
from sblmri_service.formats.mrd_file import read_mrd
from sblmri_service.formats.series import ReadOptions
from tests.support.mrd_fuzzing import damaged_stream
from tests.support.scanner import exchange

RUNS = int(os.environ.get("SBLMRI_FUZZ_RUNS", 100))


def test_damaged_files(tmp_path):
    path, refused = tmp_path / "damaged.mrd", 0
    for seed in range(RUNS):
        path.write_bytes(damaged_stream(seed))
        try:
            for series in read_mrd(path, ReadOptions()):
                assert len(list(series.frames())) == series.count
        except SblmriError:
            refused += 1
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    assert 0.1 * RUNS < refused < 0.9 * RUNS


def test_damaged_streams(scanner_server):
    answered = 0
    for seed in range(RUNS, RUNS + RUNS // 4):
        images, texts = exchange(scanner_server, damaged_stream(seed))
        assert "the server failed" not in "".join(texts), f"seed {seed}: {scanner_server.log()[-3000:]}"
        answered += bool(images)
    assert answered > RUNS // 40
    crashes = [line for line in scanner_server.log().splitlines() if "MRD connection failed" in line]
    assert not crashes, crashes[0][-1500:]
