"""The guide to a cardiac cine, run as it stands."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from sblmri import nmse
from sblmri.simulation.phantom import motion
from tests.files.conftest import sblmri  # noqa: F401

GUIDE = Path(__file__).parents[2] / "docs" / "cardiac-cine.md"


def test_the_guide_gives_what_it_says(sblmri):  # noqa: F811
    pytest.importorskip("matplotlib").use("agg")
    pytest.importorskip("ismrmrd")
    pydicom = pytest.importorskip("pydicom")
    from tests.support import gated, scans

    scans.write_hdf5(Path("gated.h5"), gated.gated_header(), gated.cine())
    names, said = {}, ""
    for language, block in re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", GUIDE.read_text("utf-8")):
        if language == "python":
            exec(block, names)
        else:
            said += "".join(sblmri(*shlex.split(line)[1:]).out for line in block.splitlines())
    names["plt"].close()
    triggers = sorted(float(pydicom.dcmread(path).TriggerTime) for path in Path("gated-cine").iterdir())
    assert triggers == pytest.approx(100 * np.arange(8), abs=10)
    report, beat = names["report"], names["beat"]
    assert report["gating"] == "self" and report["beats_used"] >= 5 and not report["warnings"]
    assert report["mean_rr_seconds"] == pytest.approx(motion.BEAT_SECONDS, abs=0.02) and "24 cardiac phases" in said
    assert nmse(beat[0], np.load("breathing.npy")[0]) < 0.01
    assert Path("cardiac-cine.png").exists()
