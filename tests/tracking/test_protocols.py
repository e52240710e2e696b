"""Scans as scanners run them: a cold start, fold-over, echoes, and maps that are wrong."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import sblmri
from benchmarks import family
from benchmarks.cases import Case, with_noise
from benchmarks.solving import calibrated, images_of, live, measurements
from benchmarks.sweep import breaches
from sblmri import Model, Parameters
from sblmri.calibration import CalibrationParameters
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import Undersampling
from sblmri.solvers.tracking.report import CONTRADICTED, PROVISIONAL, UNSTEADY
from tests.support.aims import missed
from tests.support.coil_scans import interleaved, torso
from tests.support.tracking import altered, errors_db, heart, reconstruct, scan

GENERATOR = "ismrmrd_generate_cartesian_shepp_logan"


@pytest.mark.parametrize(("coils", "step", "count"), [(1, 3, 3), (8, 4, 3)])
def test_an_interleaved_scan_is_provisional_until_it_has_been_once_round(coils, step, count):
    """With one coil, the frame that completes the round is provisional too."""
    frames = scan(heart((48, 48), step + 2), sampling="interleaved", acceleration=step, coils=coils)
    results = reconstruct([altered(frame, maps=None) for frame in frames])
    assert [result.provisional for result in results] == [t < count for t in range(len(frames))]
    assert all((PROVISIONAL in result.warnings) == result.provisional for result in results)


def test_new_maps_bring_no_relapse():
    plan = Undersampling("interleaved", coils=8, acceleration=3)
    case = family.generate(family.Recipe(5, (64, 64), "organs", plan, frames=16))
    renewals = [t for t, coils in enumerate(calibrated(case.shape, measurements(case))) if coils.changed and t > 2]
    errors = 10 * np.log10(case.errors(images_of(live(case))))
    assert len(renewals) >= 2
    assert all(errors[t : t + 2].max() < errors[t - 1] + 1 for t in renewals), (renewals, errors)


@pytest.mark.parametrize(
    ("seed", "worst"),
    [(4006, -28), (4051, -24), (4083, -23), (4110, -26)],
    ids=["a fold begins", "a fold grows under fixed lines", "a deep fold", "tissue moves into air"],
)
def test_a_breath_leaves_no_ghost(seed, worst):
    case = family.generate(family.draw_breathing(seed))
    results = live(case)
    assert 10 * np.log10(case.errors(images_of(results))[9:].max()) < worst
    assert breaches(case, results).too_hopeful[9:].max() < 0


@pytest.mark.parametrize(
    ("seed", "shape", "frames", "is_deferred", "worst"),
    [(4021, (88, 65), 82, False, -28), (4072, (63, 54), 45, True, -20)],
    ids=["fixed lines", "interleaves, with renewals spread as for large frames"],
)
def test_a_slow_breath_is_followed(seed, shape, frames, is_deferred, worst):
    model = Model(Parameters(calibration=CalibrationParameters(large_frame=0))) if is_deferred else None
    case = family.generate(replace(family.draw_breathing(seed), shape=shape, frames=frames, breath_frames=(80, 140)))
    assert 10 * np.log10(case.errors(images_of(live(case, model)))[4:].max()) < worst


@pytest.mark.parametrize("seed", [710, 724])
def test_the_bright_first_frames_of_a_scan_do_not_spoil_its_maps(seed):
    case = family.generate(family.draw_unsteady(seed)).first(12)
    results = live(case)
    assert 10 * np.log10(case.errors(images_of(results))[5:].max()) < -22
    assert breaches(case, results).too_hopeful.max() < 0


@pytest.mark.parametrize("seed", [818, 834])
def test_the_ghosts_of_the_first_round_do_not_come_back(seed):
    case = family.generate(family.draw_unsteady(seed)).first(12)
    assert 10 * np.log10(case.errors(images_of(live(case)))[7:].max()) < -18


def one_coil_scan(centre_lines=0, **unsteadiness):
    plan = Undersampling("interleaved", coils=1, acceleration=3, centre_lines=centre_lines, snr_db=40)
    return family.generate(family.Recipe(3, (64, 64), "organs", plan, **unsteadiness))


def test_one_coils_interleaves_follow_a_leap_of_the_phase():
    case, signs = one_coil_scan(), np.where(np.arange(24) < 10, 1, -1).astype(np.float32)[:, None, None]
    case = replace(case, kspace=case.kspace * signs[:, None], reference=case.reference * signs)
    assert 10 * np.log10(case.errors(images_of(live(case)))[10:].max()) < -27


def test_one_coil_loses_the_ghosts_of_its_approach_to_the_steady_state():
    case = one_coil_scan(surplus=1.5)
    results = live(case)
    assert 10 * np.log10(case.errors(images_of(results))[12:].max()) < -24
    assert breaches(case, results).too_hopeful.max() < 0


@pytest.mark.parametrize(("jitter", "centre_lines", "warns"), [(0.35, 0, True), (0.35, 6, False), (0, 0, False)])
def test_one_coil_warns_of_phase_jumps_between_plain_interleaves(jitter, centre_lines, warns):
    case = one_coil_scan(centre_lines, jitter=jitter)
    results = live(case)
    assert {UNSTEADY in result.warnings for result in results[6:]} == {warns}
    assert (case.errors(images_of(results))[6:].mean() > 0.01) == warns


@pytest.mark.parametrize("seed", [114, 142])
def test_one_coil_knows_that_it_cannot_unfold_every_other_line(seed):
    case = family.generate(family.draw_recipe(seed)).first(12)
    assert case.kspace.shape[1] == 1
    assert breaches(case, live(case)).too_hopeful.max() < 0


def test_a_thin_fold_under_partial_fourier_leaves_no_stripes():
    case = family.generate(family.draw_breathing(8059)).first(2)
    assert case.score(images_of(live(case)), 0) < -22


def test_stripes_that_given_maps_cause_under_partial_fourier_are_not_silent():
    case = family.generate(family.draw_breathing(8059)).first(2)
    coils = calibrated(case.shape, measurements(case))[0]
    one_set = np.einsum("vc,vyx->cyx", coils.compression.conj(), coils.maps)
    results = live(replace(case, maps=one_set))
    assert case.score(images_of(results), 0) > -20
    assert breaches(case, results).too_hopeful.max() < 0


def test_two_coils_keep_a_fold_that_their_few_central_lines_hardly_show():
    recipe = family.draw_recipe(3078, (64, 112))
    case = family.generate(replace(recipe, plan=replace(recipe.plan, coils=2), view=0.8, frames=20))
    errors = case.errors(images_of(results := live(case)))
    assert errors.max() < 0.01
    assert breaches(case, results).too_hopeful.max() < 0


@pytest.mark.skipif(not shutil.which(GENERATOR), reason=f"{GENERATOR} is not installed")
def test_the_ismrmrd_phantom_does_not_relapse(tmp_path):
    def images(name, flags):
        subprocess.run([GENERATOR, "-m", "128", *flags.split(), "-o", name], cwd=tmp_path, check=True)
        return abs(sblmri.reconstruct(tmp_path / name, refine=False).images)

    truth = images("full.h5", "-r 1 -a 1 -n 0")[0]
    errors = 10 * np.log10([sblmri.nmse(image, truth) for image in images("scan.h5", "-r 4 -a 4")])[3:]
    assert len(errors) == 13
    assert errors[0] < -12
    assert np.max(errors - np.minimum.accumulate(errors)) < 1, errors


def test_three_pixels_of_fold_over_do_not_ruin_a_single_frame():
    def solved(beyond):
        images, mask = torso((64, 64), beyond=beyond), interleaved(2, 0, 64, centre=24)
        kspace = with_noise(np.random.default_rng(0), to_kspace(images), 0.005) * mask[:, None]
        case = Case(kspace[None], np.linalg.norm(images, axis=0)[None], mask=mask[None])
        return case.score(images_of(results := live(case))), 10 * np.log10(results[0].estimated_nmse)

    (clear, _), (folded, estimate) = solved(-4), solved(3)
    assert folded < max(clear + 3, -35), (clear, folded)
    assert estimate > folded - 3


@pytest.mark.parametrize("coils", [1, missed(8, by="one echo is 0.7 dB worse")])
def test_echoes_are_no_worse_than_each_alone(coils):
    image, (y, x) = heart()[0], np.indices((64, 64)) / 64
    field, rate = 2.5 * np.sin(7 * y + 3 * x) * np.cos(5 * x) + 2.2 * (abs(image) > 0.5), 0.1 + 0.4 * (abs(image) < 0.3)
    frames = scan([image * np.exp((1j * field - rate) * echo) for echo in range(5)], coils=coils, fraction=0.4)
    alone = [errors_db([altered(frame, maps=frames[0].measurements.maps)])[0] for frame in frames]
    assert np.max(errors_db(frames) - alone) < 0.2


def test_wrong_maps_give_a_warning_and_a_large_estimate():
    frames = scan(heart()[:3], coils=8)
    wrong = [altered(frames[0], maps=np.roll(frames[0].measurements.maps, 16, axis=1)), *frames[1:]]
    assert not any(result.warnings for result in reconstruct(frames))
    results = reconstruct(wrong)
    assert all(CONTRADICTED in result.warnings for result in results)
    assert np.min(10 * np.log10([result.estimated_nmse for result in results]) - errors_db(frames, results)) > -5
