"""Hindsight makes the images better, and does not smear them in time."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import family
from benchmarks.cases import CASES, cartesian_case
from benchmarks.solving import images_of, live, refined
from benchmarks.uncertainty import gaps_db
from sblmri.simulation.undersampling import Undersampling
from sblmri.solvers.refine import blocks, windows
from tests.support.coil_scans import blob
from tests.support.tracking import heart

PLANS = {
    "interleaved": Undersampling("interleaved", coils=8, acceleration=4),
    "one-coil": Undersampling(),
    "radial": Undersampling("radial", coils=4, spokes=11),
}


@cache
def solved(name):
    case = family.generate(
        family.Recipe(0, (56, 56), "heart", PLANS[name], breath=2, frames=8 if name == "radial" else 12)
    )
    return case, refined(case)


@pytest.mark.parametrize("name", PLANS)
def test_refined_images_are_better_than_live_ones(name):
    case, results = solved(name)
    before, after = images_of(live(case)), images_of(results)
    assert case.score(after, 0) < case.score(before, 0) - 0.5
    assert case.errors(after)[0] < case.errors(before)[0]
    assert not any(result.provisional for result in results)


@pytest.mark.parametrize("name", PLANS)
def test_refined_images_know_their_error(name):
    assert abs(gaps_db(*solved(name)).mean()) < 3


@pytest.mark.parametrize(("coils", "fraction", "stays"), [(8, 0.2, False), (1, 0.3, True), (1, 0.3, False)])
def test_a_lesion_shows_in_its_own_frame_and_not_before(coils, fraction, stays):
    healthy, contrast = abs(heart()), 0.2
    ill = healthy.copy()
    ill[6 : None if stays else 7, 44:49, 22:27] += contrast
    assert ill.max() == healthy.max()
    without, found = (images_of(refined(cartesian_case(series, coils, fraction))) for series in (healthy, ill))
    shown = (abs(found) - abs(without))[:, 44:49, 22:27].mean(axis=(1, 2)) * healthy.max() / contrast
    assert abs(shown[5]) < 0.1
    assert 0.85 <= shown[6] < 1.1


def test_one_coils_last_interleaves_are_no_worse_refined_than_live():
    plan = Undersampling("interleaved", coils=1, acceleration=3, snr_db=30)
    case = family.generate(family.Recipe(154, (64, 64), "heart", plan, breath=4, frames=12))
    with_hindsight, without = (case.errors(images_of(solve(case))) for solve in (refined, live))
    assert (with_hindsight[-4:] < 1.3 * without[-4:]).all()


def test_the_seam_between_two_windows_does_not_show():
    plan = Undersampling("interleaved", coils=4, acceleration=3)
    case = family.generate(family.Recipe(0, (32, 32), "organs", plan, frames=44))
    first, second = windows(44)
    seam = slice(first.kept.stop - 2, second.kept.start + 2)
    unbroken = case.first(second.kept.start + 14)
    assert len(windows(len(unbroken.kspace))) == 1
    across, whole = (10 * np.log10(each.errors(images_of(refined(each)))[seam]) for each in (case, unbroken))
    assert np.max(across - whole) < 0.5


def test_the_seams_between_joint_solves_lose_no_frame_and_little_accuracy(monkeypatch):
    case, whole = solved("interleaved")
    monkeypatch.setattr(blocks, "JOINT_PIXELS", 1)
    assert len(whole) > blocks.JOINT_FRAMES
    in_blocks, whole = (case.errors(images_of(results)) for results in (refined(case), whole))
    assert not np.array_equal(in_blocks, whole)
    assert 10 * np.log10(in_blocks / whole).max() < 0.7


def test_every_frame_of_a_still_scene_gains_from_all_the_others():
    """Tracking alone leaves the frames at one end far worse."""
    case = cartesian_case(abs(heart())[:1].repeat(12, axis=0), 4, 0.15)
    errors = 10 * np.log10(case.errors(images_of(refined(case))))
    assert np.ptp(errors) < 1
    assert errors.max() < 10 * np.log10(case.errors(images_of(live(case))).min())


@pytest.mark.parametrize("coils", [1, 8])
@pytest.mark.parametrize("event", ["new scene", "gain up", "gain down"])
def test_no_frame_beside_a_sudden_change_is_much_worse_than_live(event, coils):
    series = abs(heart())[:8]
    if event == "new scene":
        series[4:] = series[4:, ::-1].transpose(0, 2, 1)
    case, gains = cartesian_case(series, coils, 0.3), np.ones((8, 1, 1), np.float32)
    gains[4:] = {"gain up": 300, "gain down": 1 / 300}.get(event, 1)
    case = replace(case, kspace=case.kspace * gains[:, None], reference=case.reference * gains)
    before, after = (case.errors(images_of(solve(case))) for solve in (live, refined))
    assert 10 * np.log10(after / before).max() < 1


def test_a_frame_drowned_in_noise_warns_through_one_coil():
    case = cartesian_case(abs(heart())[:8], 1, 0.3)
    case.kspace[5] += 0.3 * case.mask[5, :, None] * np.random.default_rng(0).standard_normal(case.kspace[5].shape)
    for solve in (live, refined):
        assert [t for t, result in enumerate(solve(case)) if result.warnings] == [5]


def test_the_refined_frames_of_a_noisy_scan_know_their_error(public_data):
    """On the way back, a frame must not be predicted by its own image."""
    case = CASES["breast-1"](public_data)
    assert gaps_db(case, refined(case)).min() > -3


def test_threads_change_no_bit():
    case = cartesian_case(abs(np.stack([blob((96, 100), (0.02 * t, 0)) for t in range(3)])), 2, 0.3)
    for one, two in zip(refined(case, threads=1), refined(case, threads=2), strict=True):
        np.testing.assert_array_equal(one.image, two.image)
        np.testing.assert_array_equal(one.std, two.std)
