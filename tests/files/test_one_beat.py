"""Gated cines, and one beat from many: from a file to the result and the outputs."""

import json
import re
from pathlib import Path

import numpy as np
import pydicom
import pytest

from sblmri import InvalidInputError, reconstruct
from tests.support import gated, scans
from tests.support.files import coil_kspace, scene

IMAGES = scene(3, (16, 12))
KSPACE, _ = coil_kspace(IMAGES, 2)


def dicoms(folder):
    return [pydicom.dcmread(path) for path in sorted(Path(folder).iterdir())]


def test_a_gated_cine_is_solved_as_a_cycle_with_no_flag(sblmri):
    scans.write_hdf5("a.h5", gated.gated_header(), gated.cine())
    out = sblmri("reconstruct", "a.h5", "-o", "a.npy").out
    assert "8 cardiac phases" in out and "refined, mean of 8" in out and "--refine" not in out
    result = reconstruct("a.h5")
    assert np.array_equal(np.load("a.npy"), result.images) and gated.worst_error(result.images) < 0.1
    assert result.trigger_seconds == pytest.approx(np.arange(8) / 8 * result.cycle.rr_seconds)
    sblmri("reconstruct", "a.h5", "-o", "five", "--phases", 5)
    assert [file.CardiacNumberOfImages for file in dicoms("five")] == [5] * 5


def test_one_beat_of_a_real_time_scan_comes_with_its_report(sblmri):
    scans.write_hdf5("a.h5", scans.header(repetition=49), gated.real_time(50))
    out = sblmri("reconstruct", "a.h5", "-o", "beat", "--phases", 6, "--beat-report", "beats.json").out
    assert re.search(r"6 cardiac phases from \d of \d beats, found by the ECG", out) and "one beat, mean of 6" in out
    (report,) = json.loads(Path("beats.json").read_text())
    assert report["mean_rr_seconds"] == pytest.approx(0.8, abs=0.03) and len(report["breathing_pixels"]) == 50
    milliseconds, files = 1000 * report["mean_rr_seconds"], dicoms("beat")
    assert [file.TriggerTime for file in files] == pytest.approx(np.arange(6) / 6 * milliseconds)
    assert (files[0].NominalInterval, files[0].CardiacNumberOfImages) == (round(milliseconds), 6)
    assert files[0].SeriesDescription.startswith("sblmri one beat")

    result = reconstruct("a.h5", phases=6, draws=2)
    assert result.draws.shape == (2, *result.images.shape) and not np.array_equal(*result.draws)
    assert gated.worst_error(result.images) < 0.1 and result.time_seconds is None
    assert result.beat_report.items() <= report.items() and result.cycle.beats_used == report["beats_used"]
    assert result.geometries[0].frame_seconds == pytest.approx(result.cycle.rr_seconds / 6)


@pytest.mark.parametrize(
    ("kspace", "keywords", "message"),
    [
        (KSPACE, {"phases": 1}, "phases: expected"),
        (KSPACE, {"phases": 4, "frame_ms": 40}, "phases: expected a scan of several normal heartbeats"),
        (KSPACE, {"phases": 4}, "frame_ms"),
        (np.stack([KSPACE] * 8, axis=2), {"phases": 4, "axes": "frame,coil,kz,y,x"}, "phases: .* got a volume"),
    ],
)
def test_no_beat_is_invented(kspace, keywords, message):
    with pytest.raises(InvalidInputError, match=message):
        reconstruct(kspace, **keywords)
