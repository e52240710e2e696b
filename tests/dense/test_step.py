import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sblmri import Settings, State, nmse, step
from sblmri.data.measurements import GaussianMeasurements, MatrixMeasurements, gaussian_matrix
from sblmri.data.result import Support
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.fourier import to_kspace
from sblmri.operators.wavelets import WaveletTransform, sparsify
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import shrink

SHAPE = (16, 16)
PIXELS = 256


def scene(frames, seed=0, shape=SHAPE, count=36, **wavelet):
    """Sparse images whose coefficients drift, and in which one leaves the support each frame as another enters."""
    rng = np.random.default_rng(seed)
    transform = WaveletTransform(shape, **wavelet)
    places = rng.permutation(np.prod(transform.padded_shape))
    values = rng.choice([-1, 1], len(places)) * np.exp(rng.standard_normal(len(places)))
    coefficients = np.zeros((frames, len(places)))
    for t in range(frames):
        coefficients[t, places[t : t + count]] = values[t : t + count] * rng.uniform(0.9, 1.1, count)
    return transform.inverse(coefficients.reshape(frames, *transform.padded_shape))


def measure(images, counts=None, noise=0.0):
    advised = Settings(images[0].shape).advised_measurements
    frames = []
    for t, image in enumerate(images):
        y = gaussian_matrix(t, counts[t] if counts else advised[min(t, 1)], image.size) @ image.ravel()
        frames.append(GaussianMeasurements(y + noise * np.random.default_rng(t).standard_normal(len(y)), t))
    return frames


def reconstruct(frames, shape=SHAPE, threads=None, **settings):
    state, results = State(Settings(shape, **settings)), []
    for frame in frames:
        state, result = step(state, frame, threads=threads)
        results.append(result)
    return results


def exact(results, images):
    return [nmse(result.image, image) < 1e-12 for result, image in zip(results, images, strict=True)]


def too_few(result):
    return any("Too few measurements" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["sa-sbl-sl", "sa-sbl-nsl"])
@pytest.mark.parametrize("prior", ["support", "tracking"])
def test_the_previous_support_makes_later_frames_exact(method, prior):
    images = scene(3)
    results = reconstruct(measure(images), method=method, prior=prior)
    assert all(exact(results, images))
    assert [result.method for result in results] == ["sbl", method, method]
    assert all(result.converged and not result.warnings and result.estimated_nmse < 1e-8 for result in results)


def test_sbl_fails_on_the_same_measurements_and_says_so():
    images = scene(2)
    _, result = reconstruct(measure(images), method="sbl")
    assert too_few(result)
    assert not result.converged
    assert 1 / 4 < result.estimated_nmse / nmse(result.image, images[1]) < 4


def test_the_support_picture_shows_what_was_kept_dropped_and_new():
    first, second = reconstruct(measure(scene(2)))
    assert np.sum(first.support == Support.NEW) == first.support_size == second.support_size == 36
    assert [np.sum(second.support == code) for code in (Support.KEPT, Support.DROPPED, Support.NEW)] == [35, 1, 1]


@pytest.mark.parametrize("prior", ["support", "tracking"])
@pytest.mark.parametrize("fault", ["noise", "zeros", "three measurements", "one bright coefficient"])
def test_a_bad_frame_does_not_spoil_the_next(prior, fault):
    images = scene(4)
    frames = measure(images)
    y = {
        "noise": 1e6 * np.random.default_rng(0).standard_normal(77),
        "zeros": np.zeros(77),
        "three measurements": frames[2].y[:3],
        "one bright coefficient": measure(1e6 * scene(3, 9, count=1))[2].y,
    }[fault]
    frames[2] = GaussianMeasurements(y, 2)
    results = reconstruct(frames, prior=prior)
    assert exact(results, images) == [True, True, False, True]
    assert too_few(results[2]) == (fault in ("noise", "three measurements"))


@pytest.mark.parametrize("prior", ["support", "tracking"])
def test_a_new_scene_is_learned_from_frames_that_are_each_too_short_for_it(prior):
    images = [*scene(2), *scene(5, seed=1)]
    results = reconstruct(measure(images), prior=prior)
    recovered = exact(results, images)
    assert not recovered[2]
    assert all(recovered[-3:])
    assert [too_few(result) for result in results] == [not flag for flag in recovered]


def test_only_a_short_first_frame_is_warned_of():
    images = scene(2, count=5)
    short, later = reconstruct(measure(images, [77, 40]))
    assert short.warnings[0].startswith("The first frame has 77 measurements, fewer than the 154 advised.")
    assert all(exact([short, later], images))
    assert not later.warnings


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (3, 2), (13, 17), (18, 10)])
def test_any_size_is_recovered_from_all_its_measurements(shape):
    image = np.random.default_rng(0).standard_normal(shape)
    (result,) = reconstruct(measure([image], [image.size]), shape)
    assert nmse(result.image, image) < 1e-10
    assert result.std.shape == shape
    assert result.estimated_nmse < 1e-6
    assert not result.warnings


@pytest.mark.parametrize(
    ("shape", "wavelet"), [((15, 17), {}), ((1, 150), {}), ((14, 18), {"wavelet": "haar", "levels": 3})]
)
def test_sparse_images_of_awkward_sizes_are_exact(shape, wavelet):
    images = scene(2, shape=shape, count=16, **wavelet)
    results = reconstruct(measure(images), shape, **wavelet)
    assert all(exact(results, images))
    assert not any(result.warnings for result in results)


@pytest.mark.parametrize("scale", [1e-9, 1e9, 3 - 4j])
def test_scale_and_phase_pass_through(scale):
    images = scale * scene(2)
    assert all(exact(reconstruct(measure(images)), images))


def test_the_last_matrix_is_kept_and_may_be_complex():
    images = scene(3)
    first, later = gaussian_matrix(0, 154, PIXELS), gaussian_matrix(1, 77, PIXELS) + 1j * gaussian_matrix(2, 77, PIXELS)
    frames = [MatrixMeasurements(q @ image.ravel(), q) for q, image in zip((first, later), images, strict=False)]
    frames.append(MatrixMeasurements(later @ images[2].ravel()))
    assert all(exact(reconstruct(frames, operator="matrix"), images))


def test_the_state_shares_no_memory_with_a_frame_or_a_result():
    images, buffer = scene(2), gaussian_matrix(0, 154, PIXELS)
    first, later = (buffer @ image.ravel() for image in images)
    state, result = step(State(Settings(SHAPE, "matrix")), MatrixMeasurements(first, buffer))
    outside = (buffer, first, result.image, result.std, result.support)
    assert not any(np.shares_memory(kept, array) for kept in state.arrays.values() for array in outside)
    buffer[:] = 1
    assert nmse(step(state, MatrixMeasurements(later))[1].image, images[1]) < 1e-12


def test_tracking_a_still_scene_stays_exact():
    images = np.repeat(scene(1), 3, axis=0)
    results = reconstruct(measure(images, [154, 20, 20]), prior="tracking")
    assert all(exact(results, images))
    assert not any(result.warnings for result in results)


@pytest.mark.parametrize("prior", ["support", "tracking"])
def test_repeating_the_same_short_frame_does_not_breed_confidence(prior):
    image = scene(1)[0]
    frame = measure([image], [50])[0]
    first, *_, last = reconstruct([frame] * 4, prior=prior)
    assert too_few(last)
    assert last.estimated_nmse > 0.8 * first.estimated_nmse


@pytest.mark.parametrize("count", [154, 256, 300])
@pytest.mark.parametrize("noise_std", [None, 0.3])
def test_with_noise_the_stated_uncertainty_is_near_the_error(count, noise_std):
    (image,) = images = scene(1)
    (result,) = reconstruct(measure(images, [count], noise=0.3), noise_std=noise_std)
    assert result.noise_std == (noise_std or pytest.approx(0.3, rel=0.3))
    assert nmse(result.image, image) < 3e-3
    assert 1 / 3 < result.estimated_nmse / nmse(result.image, image) < 3
    assert np.mean(abs(result.image - image) < 1.645 * result.std) > 0.7
    assert not result.warnings


def test_images_are_the_same_to_the_bit_whatever_the_threads():
    frames = measure(scene(2, shape=(24, 24)))
    with threadpool_limits(1):
        alone = reconstruct(frames, (24, 24), threads=1)
    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        for results in pool.map(lambda threads: reconstruct(frames, (24, 24), threads), (2, None)):
            np.testing.assert_array_equal([(r.image, r.std) for r in results], [(r.image, r.std) for r in alone])


def test_the_blas_limit_lasts_until_the_last_of_overlapping_solves_ends():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    entered, overlapped = threading.Event(), threading.Event()

    def earlier():
        with single_threaded_blas():
            entered.set()
            overlapped.wait()

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before, finished = counts(), pool.submit(earlier)
        entered.wait()
        with single_threaded_blas():
            overlapped.set()
            finished.result()
            assert counts() == {1}
        assert counts() == before


@pytest.fixture(scope="module")
def speech(public_data):
    series = np.load(public_data / "speech-rtmri" / "velar_ejective_96.npy")
    return np.stack([shrink(image.astype(float), (32, 32)) for image in series[:8]])


def test_the_sparsified_speech_series_is_exact_in_a_few_rounds(speech):
    images = sparsify(speech)
    results = reconstruct(measure(images), (32, 32))
    assert all(exact(results, images))
    assert max(result.iterations for result in results[1:]) <= 5


def test_real_images_that_are_not_sparse_come_out_approximate_and_say_how_far(speech):
    for result, image in zip(reconstruct(measure(speech[:2]), (32, 32)), speech, strict=False):
        assert nmse(result.image, image) < 0.03
        assert 1 / 3 < result.estimated_nmse / nmse(result.image, image) < 3
        assert too_few(result)


def test_a_wrong_image_that_fits_whole_lines_of_kspace_exactly_is_not_called_exact():
    image = sparsify(abs(next(beating_heart(SHAPE))).astype(float), energy=0.9)
    spectra = to_kspace(np.eye(PIXELS).reshape(-1, *SHAPE))
    fooled = 0
    for seed in range(6):
        matrix = spectra[:, np.random.default_rng(seed).choice(16, 9, replace=False)].reshape(PIXELS, -1).T
        y = matrix @ image.ravel()
        (result,) = reconstruct([MatrixMeasurements(y, matrix)], operator="matrix")
        if nmse(result.image, image) > 1e-6:
            assert too_few(result)
            assert result.estimated_nmse > nmse(result.image, image) / 30
            fooled += nmse(matrix @ result.image.ravel(), y) < 1e-12
    assert fooled
