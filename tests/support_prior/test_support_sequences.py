"""Whole sequences under `prior: support`."""

from dataclasses import replace

import numpy as np
import pytest

from sblmri import Settings, nmse
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.operators.wavelets import sparsify
from sblmri.simulation.phantom import beating_heart, paper_series
from sblmri.simulation.undersampling import coil_maps, draw_lines
from tests.support.coil_scans import cartesian, interleaved, torso
from tests.support.sparse_scans import complex_normal, masked_series, run

SETTINGS = Settings((32, 32), "cartesian", prior="support")
IMAGES = sparsify(np.stack(list(paper_series(frames=2))))
FRAMES = masked_series(IMAGES, fraction=0.2)


def is_warned(result):
    return any("Too few measurements" in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def started():
    state, (result,) = run(SETTINGS, FRAMES[:1])
    assert (result.method, result.warnings, result.converged) == ("sbl", (), True)
    assert nmse(result.image, IMAGES[0]) < 1e-10
    return state


def test_the_previous_support_recovers_what_sbl_cannot(started):
    _, (aided,) = run(SETTINGS, FRAMES[1:], started)
    plain_settings = replace(SETTINGS, method="sbl")
    _, (plain,) = run(plain_settings, FRAMES[1:2], replace(started, settings=plain_settings))
    assert nmse(aided.image, IMAGES[1]) < 1e-10
    assert (aided.method, aided.warnings) == ("sa-sbl-sl", ())
    assert nmse(plain.image, IMAGES[1]) > 1e-4
    assert is_warned(plain)


def test_a_blank_frame_and_a_frame_of_noise_do_no_lasting_harm(started):
    blank = FRAMES[1] | {"kspace": np.zeros((32, 32), complex)}
    garbage = FRAMES[1] | {"kspace": 1e3 * complex_normal(np.random.default_rng(0), (32, 32))}
    _, results = run(SETTINGS, [blank, garbage, FRAMES[1]], started)
    assert not results[0].image.any()
    assert is_warned(results[1])
    assert nmse(results[2].image, IMAGES[1]) < 1e-10


def test_a_new_scene_is_recovered_once_it_is_measured_like_a_first_frame(started):
    scene = np.roll(IMAGES[0], (12, 8), (0, 1))
    _, (result,) = run(SETTINGS, masked_series([scene]), started)
    assert nmse(result.image, scene) < 1e-10


def line_scan(shape, coils):
    """A noisy frame of an image that is not sparse, with half of its lines."""
    rng = np.random.default_rng(0)
    image, maps = next(beating_heart(shape)), coil_maps(shape, coils)
    kspace = to_kspace(maps * image) + 0.03 * image.std() * complex_normal(rng, maps.shape)
    mask = np.isin(np.arange(shape[0]), draw_lines(rng, shape[0], 0.5))
    return image, {"kspace": kspace * mask[:, None], "mask": mask, "maps": maps}


@pytest.mark.parametrize(("shape", "coils"), [((45, 38), 1), ((30, 41), 4)])
def test_an_image_that_is_not_sparse_beats_zero_filling_and_says_how_well(shape, coils):
    image, fields = line_scan(shape, coils)
    _, (result,) = run(Settings(shape, "cartesian", prior="support", effort=1), [fields])
    error = nmse(result.image, image)
    assert error < nmse((fields["maps"].conj() * to_image(fields["kspace"])).sum(axis=0), image)
    assert error / 4 < result.estimated_nmse < error * 4
    assert (result.image.dtype, result.std.dtype, result.std.shape) == (np.complex64, np.float32, shape)


def test_scale_and_threads_change_nothing_and_effort_changes_the_work():
    _, fields = line_scan((10, 13), 2)
    settings = Settings((10, 13), "cartesian", prior="support", effort=1)
    _, (result,) = run(settings, [fields], threads=1)
    assert np.array_equal(run(settings, [fields], threads=2)[1][0].image, result.image)
    for data, maps in [(2.0**-80, 2.0**-40), (2.0**90, 2.0**-90)]:
        _, (scaled,) = run(settings, [fields | {"kspace": data * fields["kspace"], "maps": maps * fields["maps"]}])
        assert nmse(scaled.image.astype(complex) * (maps / data), result.image) < 1e-6
        assert scaled.noise_std / data == pytest.approx(result.noise_std, rel=1e-2)
    assert run(replace(settings, effort=2), [fields])[1][0].iterations > result.iterations


@pytest.mark.parametrize(("shape", "coils"), [((17, 22), 1), ((16, 9), 3), ((1, 1), 1)])
def test_fully_sampled_input_gives_the_inverse_fft(shape, coils):
    rng = np.random.default_rng(0)
    maps = coil_maps(shape, coils)
    kspace = to_kspace(maps * complex_normal(rng, shape)) + 0.01 * complex_normal(rng, maps.shape)
    _, results = run(Settings(shape, "cartesian", prior="support"), [{"kspace": kspace, "maps": maps}] * 2)
    for result in results:
        assert nmse(result.image, (maps.conj() * to_image(kspace)).sum(axis=0)) < 1e-10
        assert coils == 1 or np.allclose(result.std, 0.01, rtol=0.2)


@pytest.mark.parametrize("shape", [(1, 6), (5, 2)])
@pytest.mark.parametrize("noise_std", [None, 1e-30, 1e30])
def test_a_single_sample_gives_a_finite_image_at_any_noise_level(shape, noise_std):
    kspace = np.zeros(shape, complex)
    kspace[shape[0] // 2, shape[1] // 2] = 1
    settings = Settings(shape, "cartesian", prior="support", noise_std=noise_std, effort=1)
    for result in run(settings, [{"kspace": kspace, "mask": kspace != 0}] * 2)[1]:
        assert 0 <= result.estimated_nmse <= 1
        assert abs(to_kspace(result.image)[kspace != 0]) < 1.01


def test_pixels_that_no_coil_sees_are_zero():
    _, fields = line_scan((20, 20), 2)
    fields["maps"][:, :, :5] = 0
    _, (result,) = run(Settings((20, 20), "cartesian", prior="support", effort=1), [fields])
    assert not result.image[:, :5].any()
    assert result.std[:, 5:].all()


def test_a_body_that_folds_into_the_field_of_view_is_unfolded():
    images = torso((64, 48), beyond=10)
    frames = [cartesian(images, interleaved(3, 0, 64, centre=16), seed) for seed in range(2)]
    _, results = run(Settings((64, 48), "cartesian", prior="support"), frames)
    for result in results:
        assert nmse(abs(result.image), np.linalg.norm(images, axis=0)) < 0.01


def test_p_is_worth_a_decibel_on_an_image_that_is_not_sparse():
    rng, images = np.random.default_rng(0), np.stack(list(beating_heart((72, 72), 4)))
    masks = [np.isin(np.arange(72), draw_lines(rng, 72, fraction)) for fraction in (0.6, 0.3, 0.3, 0.3)]
    noisy = to_kspace(images) + 0.03 * images.std() * complex_normal(rng, images.shape)
    frames = [{"kspace": kspace, "mask": mask} for kspace, mask in zip(noisy, masks, strict=True)]
    aided, plain = (
        run(Settings((72, 72), "cartesian", method, "support"), frames)[1] for method in ("sa-sbl-sl", "sbl")
    )
    error, unaided = (nmse(np.array([each.image for each in results[1:]]), images[1:]) for results in (aided, plain))
    assert error < min(unaided / 1.26, 0.025)
    assert all(is_warned(result) and not result.converged for result in aided)
    assert error / 3 < np.mean([result.estimated_nmse for result in aided[1:]]) < 3 * error
