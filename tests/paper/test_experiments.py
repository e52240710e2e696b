import numpy as np
import pytest

from sblmri.paper.baselines import basis_pursuit
from sblmri.paper.experiments import EXPERIMENTS
from sblmri.paper.imaging import image_trial, prepare, sequence_errors
from sblmri.paper.report import summarise
from sblmri.paper.synthetic import gaussian_trial, localisation_trial
from sblmri.simulation.phantom import paper_series


def rate(draw, method, runs, as_printed=False):
    trials = [draw(np.random.default_rng(run)) for run in range(runs)]
    return np.mean([trial.recovered(trial.estimate(method, as_printed)) for trial in trials])


def gaussian_rate(method, wrong, runs=40):
    return rate(lambda rng: gaussian_trial(rng, 25, wrong), method, runs)


def test_with_a_partly_wrong_prior_learning_b_beats_sbl_which_beats_basis_pursuit():
    learned, plain, modified = (gaussian_rate(method, 8, 60) for method in ("sa-sbl-sl", "sbl", "mbp"))
    assert learned >= 0.45
    assert learned > plain + 0.1 > modified + 0.2


def test_a_wrong_prior_hurts_nsl_more_than_sl():
    assert gaussian_rate("sa-sbl-nsl", 1) > gaussian_rate("sa-sbl-sl", 1)
    assert gaussian_rate("sa-sbl-nsl", 15, 20) < 0.1 < 0.3 < gaussian_rate("sa-sbl-sl", 15)


@pytest.mark.parametrize("method", ["sbl", "sa-sbl-sl"])
def test_on_coherent_matrices_the_tuned_path_recovers_no_less_than_the_printed_one(method):
    tuned, printed = (rate(lambda rng: localisation_trial(rng, 12), method, 4, choice) for choice in (False, True))
    assert tuned >= max(printed, 0.75)


def test_the_trials_are_as_the_paper_describes():
    rng = np.random.default_rng(0)
    trial = gaussian_trial(rng, 25, 8).with_noise(rng, 20)
    support = trial.x != 0
    assert (support.sum(), (trial.prior & support).sum(), (trial.prior & ~support).sum()) == (16, 12, 8)
    assert np.linalg.norm(trial.matrix @ trial.x) / np.linalg.norm(trial.noise) == pytest.approx(10)
    for _ in range(20):
        trial = localisation_trial(rng, 5)
        assert (trial.x.sum(), trial.prior.sum(), trial.x[trial.prior].sum()) == (4, 9, 3)
    trial = image_trial(rng, prepare(paper_series(frames=1))[0], 0.6)
    support = abs(trial.x) > 1e-9
    assert trial.matrix.shape == (563, 1024)
    assert (trial.prior & support).sum() == round(0.6 * support.sum())
    assert (trial.prior & ~support).sum() == round(0.4 * support.sum())


@pytest.mark.parametrize(
    ("free", "radius", "expected"),
    [([0, 0], 0, [0, 2]), ([1, 0], 0, [4, 0]), ([0, 0], 1, [0, 1.5])],
)
def test_basis_pursuit_on_a_problem_solved_by_hand(free, radius, expected):
    found = basis_pursuit(np.array([[1.0, 2.0]]), np.array([4.0]), np.array(free, bool), radius)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_on_an_image_sequence_the_support_aided_methods_are_exact_and_sbl_is_not():
    images = prepare(paper_series(frames=2))
    errors = {
        method: sequence_errors(images, [0, 1], method)[1] for method in ("sa-sbl-sl", "sa-sbl-nsl", "mbp", "sbl")
    }
    assert errors.pop("sbl") > 1e-3
    assert max(errors.values()) < 1e-6


def test_a_rates_interval_is_wilsons():
    scores = np.zeros((100, 5, 1))
    scores[:50, 0] = 1
    report = summarise(EXPERIMENTS[1], (0.5,), scores)
    assert (report.low[0, 0], report.high[0, 0], report.high[1, 0]) == pytest.approx((0.4038, 0.5962, 0.0370), abs=1e-4)


def test_many_coherent_columns_that_nearly_fit_are_not_taken_for_the_support():
    assert rate(lambda rng: localisation_trial(rng, 24), "sbl", 40) == 1
