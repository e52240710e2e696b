"""Damaged input gives frames or a plain refusal: no crash and no hang. SBLMRI_FUZZ_RUNS makes the runs longer."""

import os

import numpy as np

from sblmri import SblmriError
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from tests.support.mrd_fuzzing import damaged_stream
from tests.support.scanner import exchange
from tests.support.scans import header, kspace_of, picture, readouts, write_hdf5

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


def test_damaged_hdf5_heaps(tmp_path):
    """The HDF5 library itself aborts or spins on some of these."""
    path = write_hdf5(tmp_path / "damaged.h5", header(), readouts(kspace_of(picture()), range(8, 16)))
    whole, refused = path.read_bytes(), 0
    for seed in range(RUNS // 4):
        rng, data = np.random.default_rng(seed), bytearray(whole)
        for offset in rng.integers(40, size=2):
            data[whole.index(b"GCOL") + offset] = rng.integers(256)
        path.write_bytes(data)
        try:
            list(read_mrd(path, ReadOptions())[0].frames())
        except SblmriError:
            refused += 1
    assert refused > RUNS // 40


def test_damaged_streams(scanner_server):
    answered = 0
    for seed in range(RUNS, RUNS + RUNS // 4):
        images, texts = exchange(scanner_server, damaged_stream(seed))
        assert "the server failed" not in "".join(texts), f"seed {seed}: {scanner_server.log()[-3000:]}"
        answered += bool(images)
    assert answered > RUNS // 40
    crashes = [line for line in scanner_server.log().splitlines() if "MRD connection failed" in line]
    assert not crashes, crashes[0][-1500:]
