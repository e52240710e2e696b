"""Simulated measurements."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri import InvalidInputError
from sblmri.data import limits
from sblmri.data.measurements import gaussian_matrix
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from sblmri.operators.wavelets import WaveletTransform
from sblmri.simulation.undersampling import Undersampling, coil_maps, draw_lines, shrink, simulate
from tests.support.files import assert_close, scene

IMAGES = scene(4, (40, 31))


def test_lines_are_those_of_the_coil_images():
    frames = list(simulate(IMAGES, Undersampling(coils=3, snr_db=math.inf)))
    maps = frames[0].measurements.maps
    assert [len(frame.measurements.lines) for frame in frames] == [24, 12, 12, 12]
    assert len({frame.measurements.lines.tobytes() for frame in frames}) == 4
    for frame, image in zip(frames, IMAGES, strict=True):
        assert_close(frame.reference, image)
        assert_close(frame.measurements.kspace, to_kspace(maps * image)[:, frame.measurements.lines])


@pytest.mark.parametrize("sampling", ["radial", "spiral"])
def test_a_golden_angle_scan_goes_on_from_frame_to_frame(sampling):
    frames = [f.measurements for f in simulate(IMAGES, Undersampling(sampling, spokes=3, snr_db=math.inf))]
    whole = getattr(nufft, f"golden_angle_{sampling}")((40, 31), 12)
    assert_close(np.concatenate([frame.trajectory for frame in frames]), whole)
    assert_close(frames[2].kspace, nufft.forward(IMAGES[2:3], frames[2].trajectory))


def test_the_papers_protocol():
    frames = list(simulate(scene(2, (16, 16)), Undersampling("gaussian", sparsify=True)))
    assert [len(frame.measurements.y) for frame in frames] == [154, 77]
    last = frames[1]
    assert_close(last.measurements.y, gaussian_matrix(last.measurements.seed, 77, 256) @ last.reference.ravel(), 1e-12)
    assert (abs(WaveletTransform((16, 16)).forward(last.reference)) > 1e-9).sum() < 128


@pytest.mark.parametrize(("sampling", "field"), [("cartesian", "kspace"), ("gaussian", "y")])
def test_noise_is_at_the_stated_snr_even_after_a_blank_frame(sampling, field):
    images = [0 * IMAGES[0], 1e6 * IMAGES[0]]
    clean, noisy = (list(simulate(images, Undersampling(sampling, 1, snr_db=db)))[1] for db in (math.inf, 20))
    signal = clean.fields()[field]
    assert np.linalg.norm(noisy.fields()[field] - signal) / np.linalg.norm(signal) == pytest.approx(0.1, rel=0.08)


def test_an_endless_series_is_measured_as_it_comes_and_the_seed_decides():
    def start(seed):
        frames = simulate(itertools.cycle(IMAGES), Undersampling(seed=seed))
        return [frame.measurements.kspace for frame in itertools.islice(frames, 6)][5]

    assert np.array_equal(start(1), start(1)) and not np.array_equal(start(1), start(2))


@given(st.integers(1, 512), st.floats(0.001, 1))
def test_lines_have_the_asked_count_and_the_centre(height, fraction):
    lines = draw_lines(np.random.default_rng(0), height, fraction)
    assert len(set(lines)) == max(1, round(fraction * height)) and height // 2 in lines


def test_lines_thin_out_away_from_the_centre():
    rng = np.random.default_rng(0)
    counts = np.bincount(np.concatenate([draw_lines(rng, 128, 0.3) for _ in range(200)]))
    assert counts[70:80].mean() > 2 * counts[118:].mean() > 0


@pytest.mark.parametrize("coils", [1, 2, 64])
def test_coil_maps_keep_the_energy(coils):
    assert_close(np.linalg.norm(coil_maps((9, 14), coils), axis=0), np.ones((9, 14)))


def test_shrinking_takes_the_mean_of_each_area():
    assert_close(shrink(IMAGES[0][:, :30], (20, 10)), IMAGES[0][:, :30].reshape(20, 2, 10, 3).mean(axis=(1, 3)))
    assert shrink(IMAGES[0], (7, 9)).mean() == pytest.approx(IMAGES[0].mean())


@pytest.mark.parametrize(
    "wrong",
    [
        {"fraction": 30},
        {"fraction": math.nan},
        {"coils": limits.MAX_COILS + 1},
        {"spokes": 5},
        {"snr_db": math.nan},
        {"seed": -1},
    ],
)
def test_a_wrong_plan_names_its_field(wrong):
    with pytest.raises(InvalidInputError, match=f"^{next(iter(wrong))}: "):
        Undersampling(**wrong)
