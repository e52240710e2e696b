import numpy as np
import pytest

from benchmarks.bart import read_cfl
from sblmri.calibration.messages import FOLD_AND_TWO_COILS
from sblmri.operators.fourier import to_image, to_kspace
from tests.support.coil_scans import (
    blob,
    cartesian,
    central_lines,
    coil_images,
    feed,
    interleaved,
    noisy,
    torso,
    unexplained_db,
)

SHAPE = (64, 48)
REGULAR = interleaved(3, 0, 64, centre=16)


@pytest.mark.parametrize(("beyond", "folds"), [(-5, False), (0, True), (3, True), (12, True)])
def test_one_frame_shows_whether_the_body_folds_or_meets_both_edges(beyond, folds):
    images = torso(SHAPE, beyond=beyond)
    (model,) = feed([cartesian(images, REGULAR)], SHAPE)
    assert (model.second_maps is not None, model.warnings) == (folds, ())
    assert unexplained_db(model, images) < -33


def test_the_two_sets_are_orthogonal_and_smooth_and_the_second_only_where_needed():
    (model,) = feed([cartesian(torso(SHAPE, beyond=10), REGULAR)], SHAPE)
    first, second = model.maps, model.second_maps
    assert abs(np.sum(first.conj() * second, axis=0)).max() < 1e-5
    norm = np.linalg.norm(second, axis=0)
    assert norm[:10, 12:36] == pytest.approx(1, abs=1e-4)
    assert not norm[28:44].any()
    for maps in (first[:, :, 12:36], second[:, :10, 12:36]):
        assert max(np.linalg.norm(np.diff(maps, axis=axis), axis=0).max() for axis in (1, 2)) < 0.2


@pytest.mark.parametrize(("beyond", "coils", "folds"), [(-5, 8, False), (10, 8, True), (3, 4, True)])
def test_ghosts_of_breathing_are_told_from_fold_over(beyond, coils, folds):
    series = [torso(SHAPE, coils, beyond, shift=2 * np.sin(t / 4)) for t in range(16)]
    models = feed((cartesian(images, interleaved(4, t, 64), t) for t, images in enumerate(series)), SHAPE)
    assert any(model.second_maps is not None for model in models) == folds
    assert unexplained_db(models[-1], series[-1]) < -33


@pytest.mark.parametrize(("coils", "beyond", "noise"), [(4, 3, 0.005), (4, 5, 0.03), (8, 2, 0.03)])
def test_a_thin_fold_is_found_in_the_first_frame_of_random_lines(coils, beyond, noise):
    images, mask = torso(SHAPE, coils, beyond), central_lines(6, 64) | (np.random.default_rng(0).random(64) < 0.15)
    (model,) = feed([{"kspace": noisy(to_kspace(images), 0, noise), "mask": mask}], SHAPE)
    assert model.second_maps is not None
    assert unexplained_db(model, images) < (-28 if noise < 0.01 else -22)


@pytest.mark.parametrize(("coils", "beyond", "noise"), [(2, 2, 0.005), (2, 12, 0.03), (4, 5, 0.03)])
def test_few_coils_find_a_fold_in_one_round_of_interleaves(coils, beyond, noise):
    images = torso(SHAPE, coils, beyond)
    frames = ({"kspace": noisy(to_kspace(images), t, noise), "mask": interleaved(3, t, 64)} for t in range(3))
    model = feed(frames, SHAPE)[-1]
    assert (unexplained_db(model, images) < -28, model.warnings) == (True, ())


@pytest.mark.parametrize(("beyond", "step", "warnings"), [(5, 2, (FOLD_AND_TWO_COILS,)), (5, 1, ()), (-12, 2, ())])
def test_two_coils_cannot_unfold_fixed_lines_and_say_so(beyond, step, warnings):
    (model,) = feed([cartesian(torso(SHAPE, 2, beyond), interleaved(step, 0, 64, centre=12))], SHAPE)
    assert model.warnings == warnings


@pytest.mark.parametrize("brightness", [0, 0.02, 0.05])
def test_noise_is_no_second_set(brightness):
    (model,) = feed([cartesian(brightness * coil_images(blob(SHAPE)), REGULAR)], SHAPE)
    assert model.second_maps is None


@pytest.mark.parametrize(("height", "folds"), [(152, False), (143, True)])
def test_a_measured_head_of_149_rows(public_data, height, folds):
    images = to_image(read_cfl(public_data / "brain-8ch-kspace" / "full").squeeze().T)
    folded = np.zeros((8, height, 230), np.complex64)
    np.add.at(folded, (slice(None), (np.arange(180) - (180 - height) // 2) % height), images)
    (model,) = feed([{"kspace": to_kspace(folded), "mask": interleaved(3, 0, height, 24)}], (height, 230))
    assert (model.second_maps is not None, model.warnings) == (folds, ())


def test_a_margin_does_not_let_the_ghosts_of_a_bolus_in_as_a_fold():
    shape, rng = (64, 48), np.random.default_rng(0)
    body, spot = torso(shape, beyond=0), np.hypot(*np.ix_(np.arange(64) - 32, np.arange(48) - 24)) < 7
    masks = (central_lines(6, 64) | (rng.random(64) < 0.15) for _ in range(9))
    models = feed((cartesian(body * (1 + 4 * spot * (t > 3)), mask, t) for t, mask in enumerate(masks)), shape)
    assert models[0].second_maps is not None
    assert not any(model.second_maps[:, 24:40, 12:36].any() for model in models)
