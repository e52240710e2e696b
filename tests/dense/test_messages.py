"""Gaussian frames that are large enough for message passing."""

import tracemalloc

import numpy as np
import pytest

from sblmri import Settings, nmse
from sblmri.data.measurements import GaussianMeasurements, MatrixMeasurements, gaussian_matrix
from sblmri.operators.wavelets import WaveletTransform
from sblmri.simulation.phantom import beating_heart
from sblmri.solvers.bands import pixel_variances
from sblmri.solvers.dense.messages import ScaleMixture
from tests.dense.test_step import measure, reconstruct, scene, too_few

SHAPE = (36, 36)
SPARSE = scene(4, shape=SHAPE, count=170)
SMOOTH = abs(np.stack(list(beating_heart(SHAPE, 2)))).astype(float)


def exact(results, images):
    return [nmse(result.image, image) < 1e-10 for result, image in zip(results, images, strict=True)]


@pytest.mark.parametrize(
    ("method", "prior"), [("sa-sbl-sl", "support"), ("sa-sbl-nsl", "support"), ("sa-sbl-sl", "tracking")]
)
def test_the_previous_support_makes_a_later_frame_exact(method, prior):
    results = reconstruct(measure(SPARSE[:2], [778, 290]), SHAPE, method=method, prior=prior)
    assert all(exact(results, SPARSE[:2]))
    assert all(result.converged and not result.warnings and result.estimated_nmse < 1e-9 for result in results)
    assert prior == "tracking" or [result.support_size for result in results] == [170, 170]


def test_sbl_fails_on_the_same_measurements_and_says_so():
    _, result = reconstruct(measure(SPARSE[:2], [778, 290]), SHAPE, method="sbl")
    assert too_few(result)
    assert 1 / 3 < result.estimated_nmse / nmse(result.image, SPARSE[1]) < 3


@pytest.mark.parametrize("images", [1e-25 * SPARSE, (3e25 - 4e25j) * SPARSE, SPARSE + 1j * SPARSE[::-1]])
def test_any_scale_and_complex_images_are_exact(images):
    assert all(exact(reconstruct(measure(images[:2]), SHAPE), images[:2]))


@pytest.mark.parametrize("y", [np.zeros(389), 1e6 * np.random.default_rng(0).standard_normal(389)])
def test_a_bad_frame_does_not_spoil_the_next(y):
    frames = measure(SPARSE[:3])
    frames[1] = GaussianMeasurements(y, 1)
    results = reconstruct(frames, SHAPE)
    assert exact(results, SPARSE[:3]) == [True, False, True]
    assert too_few(results[1]) == y.any()


def test_a_sparse_image_that_needs_padding_is_exact():
    images = scene(2, shape=(33, 33), count=130)
    assert all(exact(reconstruct(measure(images), (33, 33)), images))


def test_the_noise_is_found_and_the_uncertainty_is_near_the_error():
    (result,) = reconstruct(measure(SPARSE[:1], noise=0.5), SHAPE)
    assert result.noise_std == pytest.approx(0.5, rel=0.2)
    assert nmse(result.image, SPARSE[0]) < 2e-4
    assert 1 / 2 < result.estimated_nmse / nmse(result.image, SPARSE[0]) < 2
    assert not result.warnings


def test_an_image_that_is_not_sparse_is_no_worse_than_by_factorisation_and_says_how_good():
    frames = measure(SMOOTH, [300, 300])
    explicit = [MatrixMeasurements(frame.y, gaussian_matrix(frame.seed, 300, SMOOTH[0].size)) for frame in frames]
    pairs = zip(reconstruct(frames, SHAPE), reconstruct(explicit, SHAPE, operator="matrix"), SMOOTH, strict=True)
    for passed, factorised, image in pairs:
        assert nmse(passed.image, image) < nmse(factorised.image, image)
        assert 1 / 2 < passed.estimated_nmse / nmse(passed.image, image) < 2
        assert "`prior: tracking`" in passed.warnings[-1]


def test_the_advice_to_track_is_not_given_to_those_who_do():
    (result,) = reconstruct(measure(SMOOTH[:1]), SHAPE, prior="tracking")
    assert too_few(result)
    assert "tracking" not in result.warnings[-1]


def test_a_frame_needs_little_memory_beyond_its_matrix_in_single_precision():
    images = scene(1, shape=(64, 64), count=200)
    frames = measure(images)
    tracemalloc.start()
    results = reconstruct(frames, (64, 64))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(exact(results, images))
    assert peak < 1.3 * 4 * Settings((64, 64)).advised_measurements[0] * images.size


@pytest.mark.parametrize("half", [0.5, 1])
def test_the_slopes_are_the_derivatives_of_the_mean(half):
    observed, nudge = np.array([0.1, 1 + 2j, -3j, 8]), 1e-6 * (3 + 1j)

    def learn(values):  # Alone in its group, a coefficient has no say in its own weights.
        return ScaleMixture(np.ones(4), np.zeros(4), np.arange(4)).learn(values, 0.7, half)

    beliefs = learn(observed)
    moved = learn(observed + nudge).mean - beliefs.mean
    np.testing.assert_allclose(moved, [nudge, nudge.conjugate()] @ beliefs.slopes, rtol=1e-4)


@pytest.mark.parametrize(("shape", "levels"), [((16, 12), 2), ((13, 10), 3), ((1, 20), 2), ((3, 17), 2)])
def test_pixel_variances_are_the_diagonal_of_the_image_covariance(shape, levels):
    transform = WaveletTransform(shape, levels=levels)
    variances = np.random.default_rng(0).random(transform.padded_shape)
    wavelets = transform.inverse(np.eye(variances.size).reshape(-1, *variances.shape))
    expected = np.tensordot(variances.ravel(), wavelets**2, 1)
    np.testing.assert_allclose(pixel_variances(variances, transform, levels), expected)
