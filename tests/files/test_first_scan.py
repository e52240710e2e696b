"""The guide "Your first scan", run as it stands."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from sblmri import nmse

GUIDE = Path(__file__).parents[2] / "docs" / "first-scan.md"


def test_the_guide_gives_what_it_says(sblmri):
    pytest.importorskip("matplotlib").use("agg")
    names, said = {}, []
    for language, block in re.findall(
        r"^```(sh|python)\n(.*?)^```", GUIDE.read_text("utf-8"), re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(block, names)
        else:
            said += [sblmri(*shlex.split(line)[1:]) for line in block.splitlines()]
    names["scan"].close()
    names["plt"].close()
    _, live, refined, _ = said
    assert "Provisional" in live.err and not refined.err and re.search("dB true, .* dB estimated", refined.out)
    errors = [nmse(abs(np.load(name))[8:], np.load("heart.npy")[8:]) for name in ("refined.npy", "live.npy")]
    assert errors[0] < errors[1] < 0.01
    assert np.array_equal(names["result"].images, np.load("refined.npy"))
    assert len(list(Path("dicom").iterdir())) == 24 and len(Path("frames.csv").read_text().splitlines()) == 9
    assert Path("first-scan.png").exists() and Path("cine.gif").exists()
