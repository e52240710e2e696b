"""A peer that is wired up wrongly would flatter sblmri, so the wiring is held to known images."""

import shutil
from dataclasses import replace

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


def test_grasp_keeps_its_frames_apart():
    case = radial_case(np.stack([abs(blob((16, 20), (place, 0.2))) for place in (-0.3, 0.3)]), 2, 21)
    assert case.errors(np.stack(list(peers.bart_grasp(case, 0.0005)))).max() < 0.03


@pytest.mark.parametrize("sets", [1, 2])
def test_without_maps_a_fully_sampled_series_comes_back_at_its_own_scale(sets):
    case = cartesian_case(series((32, 28)), 4, 1.0)
    case = replace(case, kspace=50 * case.kspace, reference=50 * abs(case.reference), maps=None)
    assert case.score(np.stack(list(peers.bart_without_maps(case, "-l2 -r 0.00003 -i 10", sets)))) < -25


def test_kept_images_serve_only_the_same_data(tmp_path, monkeypatch):
    case, other = (cartesian_case(series((16, 16)), 1, fraction) for fraction in (0.5, 0.75))
    rival = peers.rivals(case)["bart_per_frame"]
    best = Tuner(case, tmp_path).best(rival)
    assert Tuner(other, tmp_path, kept_only=True).best(rival) is None
    assert Tuner(other, tmp_path).best(rival).score < best.score
    monkeypatch.setattr(bart, "run", None)
    assert Tuner(case, tmp_path).best(rival) == best
