"""A peer that is wired up wrongly would flatter sblmri, so the wiring is held to known images."""

import shutil

import numpy as np
import pytest

from benchmarks import bart, peers
from benchmarks.cases import cartesian_case, radial_case, score_db
from benchmarks.tuning import Tuner
from tests.support.coil_scans import blob

pytestmark = pytest.mark.skipif(shutil.which("bart") is None, reason="the bart command is not installed")


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def series(shape, frames=2):
    return np.stack([abs(blob(shape, (0.1 * t, 0.2))) for t in range(frames)])


@pytest.mark.parametrize("shape", [(16, 20), (16, 18), (22, 18)])
@pytest.mark.parametrize("peer", [peers.bart_per_frame, peers.bart_causal, peers.bart_offline])
def test_a_fully_sampled_frame_comes_back(peer, shape):
    case = cartesian_case(series(shape), 2, 1.0)
    assert score_db(list(peer(case, 0.0005)), case.reference) < -25


def test_radial_axes():
    case = radial_case(series((16, 20), 1), 2, 21)
    assert score_db(list(peers.bart_radial(case, "-R W:3:0:0.0005 -e -p weights")), case.reference) < -15


def test_a_kept_score_serves_only_the_same_data(tmp_path, monkeypatch):
    case, other = (cartesian_case(series((16, 16)), 1, fraction) for fraction in (0.5, 0.75))
    best = Tuner(case, tmp_path).best(peers.bart_per_frame)
    assert Tuner(other, tmp_path).best(peers.bart_per_frame).score < best.score
    monkeypatch.setattr(bart, "run", None)
    assert Tuner(case, tmp_path).best(peers.bart_per_frame) == best
