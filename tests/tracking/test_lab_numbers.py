"""Temperatures and curves arrive in full and on time, with intervals that hold, or else a warning says so."""

from functools import cache

import numpy as np
import pytest

from benchmarks import family, jobs
from benchmarks.cases import Case, cartesian_case, heart_series, with_noise
from benchmarks.solving import images_of, live, measurements, refined, settings_of
from sblmri import Model, Parameters
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import Undersampling
from sblmri.solvers.refine import refine
from sblmri.solvers.tracking.lag import TOO_FAST
from tests.support.tracking import heart


@cache
def heated():
    return jobs.thermometry(jobs.generated_cine(10), "interleaved-4", 10)


def test_a_focus_heats_on_time_under_interleaving():
    errors = heated().errors(images_of(live(heated().case)))
    assert abs(errors["heating"]) < 0.7 and errors["worst"] < 1.8


def test_it_lags_if_only_the_whole_images_gain_ends_the_iterations():
    hasty = Model(Parameters(settled=np.inf, updates=(1,) * 5, trend_reach=0))
    assert heated().errors(images_of(live(heated().case, hasty)))["heating"] < -0.7


def test_a_bolus_arrives_in_full_live_and_refined(public_data):
    job = jobs.perfusion(heart_series(public_data), "interleaved-4", 1)
    now, later = (job.errors(images_of(solve(job.case))) for solve in (live, refined))
    assert now["input"] < 4 and abs(now["upslope"]) < 8 and now["defect"] < 4
    assert later["input"] < 2 and abs(later["upslope"]) < 4 and later["defect"] < 2


@cache
def small_scan():
    return family.generate(family.Recipe(1, (48, 48), "organs", Undersampling(coils=4, fraction=0.3), frames=12))


def drawn(case, draws, seed=0):
    results = list(refine(settings_of(case), lambda: measurements(case), draws=draws, seed=seed))
    return images_of(results), np.stack([result.draws for result in results], axis=1)


def test_the_draws_intervals_hold_the_means_of_regions():
    def regions(images):
        return abs(images).reshape(*images.shape[:-2], 8, 6, 8, 6).mean(axis=(-3, -1))

    case = small_scan()
    means, truth = regions(drawn(case, 12)[1]), regions(case.reference)
    inside = truth > 0.2 * truth.max()
    error, spread = (means.mean(axis=0) - truth)[inside], means.std(axis=0, ddof=1)[inside]
    assert np.mean(abs(error) < 1.645 * spread) > 0.75
    assert np.mean(spread**2) < 4 * np.mean(error**2)


def test_a_seed_fixes_each_draw_and_draws_change_no_image():
    case = small_scan().first(4)
    (images, two), (_, one), (_, other) = drawn(case, 2), drawn(case, 1), drawn(case, 1, seed=1)
    np.testing.assert_array_equal(images, images_of(refined(case)))
    np.testing.assert_array_equal(one[0], two[0])
    assert not np.array_equal(other[0], two[0]) and not np.array_equal(two[1], two[0])


def stepping(size):
    series = abs(heart((64, 64), 1)).repeat(20, axis=0)
    series[10:, 36:40, 20:24] += size * series.max()
    return cartesian_case(series, 4, 0.25)


def test_a_change_that_the_prior_holds_back_is_named_with_its_place():
    stiff = Model(Parameters(caution=1e4, novelty=0, motion_knots=(), floor=0.003, inherited=0.3))
    warnings = [warning for result in live(stepping(0.1), stiff)[10:] for warning in result.warnings]
    assert any("near row 38, column 22 is too faint" in warning for warning in warnings)


@pytest.mark.parametrize("size", [0, 0.1])
def test_a_change_that_is_followed_raises_no_warning(size):
    assert not [result.warnings for result in live(stepping(size)) if result.warnings]


def test_a_sudden_change_that_the_coils_cannot_place_warns():
    series, rng = abs(heart((64, 64), 1)).repeat(14, axis=0), np.random.default_rng(0)
    series[10:, 30:40, 20:28] += 0.3 * series.max()
    images, mask = series[:, None] * family.surface_coils((64, 64), 4, rng), np.arange(64) % 4 == np.c_[:14] % 4
    reference = np.linalg.norm(images, axis=1)
    kspace = with_noise(rng, to_kspace(images), 0.01 * reference.mean()) * mask[:, None, :, None]
    results = live(Case(kspace.astype(np.complex64), reference, mask=mask))
    assert abs(results[10].image[30:40, 20:28]).mean() < 0.97 * reference[10, 30:40, 20:28].mean()
    assert [TOO_FAST in result.warnings for result in results[5:11]] == [False] * 5 + [True]
