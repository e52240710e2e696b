"""What tracking is worth, and that its reports are true."""

import numpy as np
import pytest

from sblmri import Model, Parameters, Settings, State, step
from sblmri.data.result import Support
from sblmri.operators.fourier import to_kspace
from tests.support.tracking import altered, errors_db, heart, reconstruct, scan

PLANS = {
    "lines": {},
    "coils": {"coils": 4, "fraction": 0.2},
    "radial": {"sampling": "radial", "coils": 4, "spokes": 13},
    "spiral": {"sampling": "spiral", "coils": 4, "spokes": 2},
    "radial-one-coil": {"sampling": "radial", "spokes": 21},
}


@pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)
def test_tracking_beats_solving_each_frame_alone(plan):
    frames = scan(heart(), **plan)
    maps = frames[0].measurements.maps
    alone = [errors_db([altered(frame, maps=maps)])[0] for frame in frames[-3:]]
    assert errors_db(frames)[-3:].mean() < min(np.mean(alone) - 2, -20)


def test_the_first_frame_is_plain_sbl_and_p_comes_from_the_frames_before():
    results = reconstruct(scan(heart()))
    assert [result.method for result in results] == ["sbl"] + 11 * ["sa-sbl-sl"]
    assert set(np.unique(results[0].support)) == {Support.NONE, Support.NEW}
    assert set(np.unique(results[-1].support)) == set(Support)
    assert results[-1].support_size == np.isin(results[-1].support, [Support.KEPT, Support.NEW]).sum()
    assert not any(result.warnings for result in results)


def test_the_prior_support_helps():
    frames = scan(heart(), fraction=0.2)
    errors = {method: errors_db(frames, method=method)[2:].mean() for method in ("sbl", "sa-sbl-nsl", "sa-sbl-sl")}
    assert max(errors["sa-sbl-sl"], errors["sa-sbl-nsl"]) < errors["sbl"] - 0.2
    assert errors["sa-sbl-sl"] != errors["sa-sbl-nsl"]


def test_more_effort_is_more_accurate():
    frames = scan(heart(), coils=4, fraction=0.2, snr_db=40)
    low, default, high = (errors_db(frames, effort=effort)[1:].mean() for effort in (1, 2, 5))
    assert high < default < low


@pytest.mark.parametrize("settings", [{"wavelet": "sym4", "levels": 1}, {"wavelet": "db2", "levels": 3}])
def test_other_wavelets_work(settings):
    assert errors_db(scan(heart()[:4]), **settings).max() < -20


@pytest.mark.parametrize("plan", [{}, {"coils": 4, "fraction": 0.2}, {"snr_db": 20}, PLANS["radial"]])
def test_the_estimated_error_and_the_intervals_match_the_truth(plan):
    frames = scan(heart((96, 96)), **plan)
    results = reconstruct(frames)
    estimated = 10 * np.log10([result.estimated_nmse for result in results])
    assert abs(np.mean(estimated - errors_db(frames, results))) < 3
    radius = np.sqrt(-np.log(0.1))
    covered = [abs(r.image - f.reference) <= radius * r.std for f, r in zip(frames, results, strict=True)]
    assert 0.85 < np.mean(covered) < 0.97


@pytest.mark.parametrize("snr_db", [10, 20])
def test_the_noise_level_is_learned(snr_db):
    true = np.sqrt(np.mean(abs(heart()[0]) ** 2)) * 10 ** (-snr_db / 20)
    assert reconstruct(scan(heart(), coils=4, snr_db=snr_db))[-1].noise_std == pytest.approx(true, rel=0.2)


def test_a_given_noise_level_is_used():
    frames = scan(heart()[:3])
    result = reconstruct(frames, noise_std=0.2)[-1]
    assert result.noise_std == 0.2
    assert result.support_size < reconstruct(frames)[-1].support_size / 2


def test_an_image_whose_phase_is_rough_is_not_made_real():
    phase = np.exp(2j * np.pi * np.random.default_rng(0).random((64, 64)))
    assert errors_db(scan(np.repeat(heart()[:1], 25, axis=0) * phase, fraction=0.5))[-1] < -20


def test_an_echo_off_the_centre_costs_little():
    ramp = np.exp(2j * np.pi * 9 / 64 * np.arange(64))
    centred, shifted = (errors_db(scan(heart() * phase), noise_std=0.01)[1:].mean() for phase in (1, ramp))
    assert shifted < centred + 1


@pytest.mark.parametrize("factor", [0.95, np.exp(0.4j)])
def test_fading_and_a_drifting_phase_are_followed(factor):
    steady = scan(heart(), snr_db=20)
    drifting = [
        altered(frame, kspace=frame.measurements.kspace * factor**t, reference=frame.reference * factor**t)
        for t, frame in enumerate(steady)
    ]
    np.testing.assert_allclose(errors_db(drifting), errors_db(steady), atol=0.5)


def test_one_mask_for_every_frame_does_not_drift():
    first = scan(heart()[:1], first_fraction=0.4)[0]
    lines, series = first.measurements.lines, np.concatenate([heart(), heart()[::-1]] * 4)
    errors = errors_db([altered(first, kspace=to_kspace(image)[lines], reference=image) for image in series])
    assert errors[-24:].mean() < errors[:24].mean() + 0.5
    assert errors.max() < errors[0] + 2


def test_spokes_that_no_image_fits_put_no_checks_into_the_corners_of_kspace():
    """Noise beyond the stated level stands in for a measured scan's misfit."""
    frame = scan(heart()[:1], sampling="radial", coils=4, spokes=60, snr_db=20)[0]
    state = State(Settings((64, 64), "noncartesian", noise_std=1e-3))
    capped, free = (
        np.sum(abs(to_kspace(step(state, frame.measurements, model=model)[1].image)[:8, :8]) ** 2)
        for model in (Model(), Model(Parameters(corner_gain=1)))
    )
    assert capped < 0.5 * free
