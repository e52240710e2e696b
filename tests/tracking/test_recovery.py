"""A bad frame, or a new scene, does no lasting harm."""

import numpy as np
import pytest

from benchmarks import family
from benchmarks.cases import heart_series
from benchmarks.solving import calibrated, live, measurements
from benchmarks.uncertainty import gaps_db
from sblmri.solvers.kspace_step import NO_SIGNAL
from sblmri.solvers.tracking.report import FIRST_CYCLE, RESTARTED, TOO_FEW
from tests.support.tracking import altered, errors_db, heart, reconstruct, scan

SERIES = heart(frames=20)


def spiked(kspace, size):
    kspace = kspace.copy()
    kspace[:, 1, 5] = size * abs(kspace).max()
    return kspace


DAMAGE = {
    "zeros": lambda kspace: 0 * kspace,
    "noise": lambda kspace: abs(kspace).mean() * np.random.default_rng(0).standard_normal(kspace.shape),
    "spike": lambda kspace: spiked(kspace, 1),
    "huge-spike": lambda kspace: spiked(kspace, 1e6),
    "loud": lambda kspace: kspace * 1e12,
    "quiet": lambda kspace: kspace * 1e-12,
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("coils", [1, 4])
def test_the_frames_after_bad_ones_are_normal(damage, coils):
    frames = scan(SERIES, coils=coils)
    normal = errors_db(frames)
    frames[5:7] = [altered(frame, kspace=damage(frame.measurements.kspace)) for frame in frames[5:7]]
    assert (errors_db(frames) - normal)[9:].max() < 2


SCENES = {
    "turned": lambda images: images.swapaxes(1, 2)[:, ::-1],
    "moved": lambda images: np.roll(images, 3, axis=1),
    "half-gone": lambda images: images * (np.arange(images.shape[2]) < images.shape[2] // 2),
}


@pytest.mark.parametrize("change", SCENES.values(), ids=SCENES)
@pytest.mark.parametrize("coils", [1, 4])
def test_five_frames_after_a_scene_change_nothing_of_the_old_scene_is_left(change, coils):
    frames = scan(np.concatenate([SERIES[:5], change(SERIES)[5:]]), coils=coils)
    never_saw_it = errors_db([altered(frames[5], maps=frames[0].measurements.maps), *frames[6:]])
    assert (errors_db(frames)[10:] - never_saw_it[5:]).max() < 1


@pytest.mark.parametrize("change", SCENES.values(), ids=SCENES)
def test_five_frames_after_a_scene_change_a_real_series_is_back_to_normal(change, public_data):
    series = heart_series(public_data)[:11]
    errors = errors_db(scan(np.concatenate([series[:5], change(series)[5:]])))
    assert errors[10] < errors_db(scan(change(series)))[10] + 2.5


def test_a_restart_is_reported():
    results = reconstruct(scan(np.concatenate([SERIES[:2], SERIES[2:4, ::-1].swapaxes(1, 2)])))
    assert [result.method for result in results] == ["sbl", "sa-sbl-sl", "sbl", "sa-sbl-sl"]
    assert RESTARTED in results[2].warnings


def test_a_short_first_frame_is_reported_and_outgrown():
    frames = scan(SERIES, first_fraction=0.3)
    results = reconstruct(frames)
    assert "fewer than the 2458 advised" in results[0].warnings[0]
    assert errors_db(frames, results)[-1] < errors_db(scan(SERIES))[-1] + 1.5


@pytest.mark.parametrize("prior", ["tracking", "support"])
def test_a_blank_first_frame_leaves_the_start_to_the_next(prior):
    frame = scan(heart((32, 32), 1), coils=2)[0]
    blank = altered(frame, kspace=0 * frame.measurements.kspace)
    first, second = reconstruct([blank, altered(frame, maps=None)], prior=prior)
    assert first.warnings == (NO_SIGNAL,)
    assert not first.image.any()
    np.testing.assert_array_equal(second.image, reconstruct([frame], prior=prior)[0].image)


def test_maps_that_come_with_a_blank_frame_apply_to_the_next():
    frames = scan(SERIES[:3], coils=2)
    frames[1] = altered(frames[1], kspace=0 * frames[1].measurements.kspace, maps=2 * frames[0].measurements.maps)
    frames[2] = altered(frames[2], reference=frames[2].reference / 2)
    assert errors_db(frames)[2] < -20


def test_too_few_measurements_are_reported():
    noise = np.random.default_rng(0).standard_normal((2, 64, 64, 2)).view(complex)[..., 0]
    assert all(TOO_FEW in result.warnings for result in reconstruct(scan(noise, first_fraction=0.3)))


def test_the_frame_that_ends_the_first_cycle_says_so():
    results = reconstruct(scan(SERIES[:5], sampling="interleaved", acceleration=3, coils=4))
    assert [result.provisional for result in results] == [True, True, False, False, False]
    assert [FIRST_CYCLE in result.warnings for result in results] == [False, False, True, False, False]


def test_the_error_of_repeated_lines_is_still_estimated_after_a_second_set_of_maps_comes():
    case = family.generate(family.draw_recipe(2146)).first(10)
    sets = [coils.second_maps is not None for coils in calibrated(case.shape, measurements(case))]
    assert (sets[0], sets[-1]) == (False, True)
    assert gaps_db(case, live(case)).min() > -4
