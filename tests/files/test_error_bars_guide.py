"""The guide "Temperature and perfusion with error bars", run as it stands."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

GUIDE = Path(__file__).parents[2] / "docs" / "temperature-and-perfusion.md"


def test_the_guide_gives_what_it_says(sblmri):
    pytest.importorskip("matplotlib").use("agg")
    names, page = {}, GUIDE.read_text("utf-8")
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
        else:
            sblmri(*shlex.split(block)[1:])
    names["plt"].close()
    for measure in names["temperature"], names["enhancement"]:
        (value, margin), true = names["with_error"](measure, names["result"]), measure(names["truth"])
        assert np.mean(abs(value - true) < margin) >= 0.65 and margin.max() < 0.2 * true.max()
        assert abs(value - true).max() < 0.08 * true.max()
    assert names["slope"] == pytest.approx(names["upslope"](names["truth"]), rel=0.15)
    assert np.array_equal(np.load("out-draw1.npy"), names["result"].draws[1])
    assert Path("curves.png").exists()
