import numpy as np
import pytest

from sblmri.calibration import messages
from sblmri.calibration.noise import noise_variance, whitening_of
from sblmri.calibration.parameters import DEFAULTS
from sblmri.operators.encoding import encoding_of
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import coil_maps
from tests.support.coil_scans import SHAPE, blob, cartesian, coil_images, feed, interleaved, noisy, unexplained_db

IMAGES, MAPS = coil_images(blob()), coil_maps(SHAPE, 8)
REGULAR = interleaved(2, 0, centre=16)
MIXING = np.diag(np.linspace(0.5, 3, 8)) @ (np.eye(8) + 0.4j * np.eye(8, k=1))


def coloured(shape, seed):
    return np.tensordot(MIXING, noisy(np.zeros((8, *shape)), seed), 1)


@pytest.mark.parametrize("fault", ["dead", "copy", "loud"])
def test_a_faulty_channel_leaves_the_scale_alone(fault):
    noise = noisy(np.zeros((8, 4000)), 0)
    noise[2] = {"dead": noise[2] / 100, "copy": noise[3], "loud": 100 * noise[2]}[fault]
    assert np.linalg.norm(whitening_of(noise), axis=0)[4:] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("maps", [None, MAPS])
def test_noise_samples_whiten_all_frames_and_the_maps(maps):
    first = {"kspace": to_kspace(IMAGES), "noise": coloured((5000,), 0), "maps": maps}
    (model,) = feed([first])
    assert unexplained_db(model, np.tensordot(whitening_of(first["noise"]), IMAGES, 1)) < -40
    assert np.allclose(
        np.tensordot(model.compression, model.uncompressed.kspace, 1), model.measurements.kspace, atol=1e-4
    )
    later = feed([first | {"maps": MAPS}, {"kspace": coloured(SHAPE, 1)}])[1].measurements.kspace
    covariance = np.cov(later.reshape(len(later), -1))
    assert abs(covariance / covariance.diagonal().mean() - np.eye(len(later))).max() < 0.12


def test_late_noise_samples_are_not_dropped_in_silence():
    frame, noise = cartesian(IMAGES, REGULAR) | {"maps": MAPS}, coloured((500,), 0)
    assert feed([frame, frame | {"noise": noise}])[1].warnings == (messages.LATE_NOISE,)
    assert feed([frame | {"noise": noise}] * 2)[1].warnings == ()


@pytest.mark.parametrize("masks", [[REGULAR], [interleaved(3, t) for t in range(3)]])
def test_the_noise_level_of_clean_data_with_detail_everywhere(masks):
    texture = 1 + 0.1 * np.random.default_rng(0).standard_normal(SHAPE)
    images = coil_images(texture + 0j)
    model = feed(cartesian(images, mask, t) | {"maps": MAPS} for t, mask in enumerate(masks))[-1]
    assert model.noise_variance == pytest.approx(2 * 0.005**2, rel=0.25)
    assert noise_variance(encoding_of(model.measurements, SHAPE), DEFAULTS) > 5 * model.noise_variance


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [(MAPS[::-1], "not this slice"), (MAPS[:, ::-1], "flipped along y."), (MAPS.conj(), "not this slice")],
)
def test_given_maps_that_are_wrong_are_named(wrong, cause):
    right, other = feed(cartesian(IMAGES, REGULAR) | {"maps": maps} for maps in (MAPS, wrong))
    assert (right.unexplained < 1e-4, right.warnings) == (True, ())
    assert other.unexplained > 0.05
    assert [cause in warning for warning in other.warnings] == [True]


def test_neither_noise_nor_rough_maps_nor_an_asymmetric_echo_is_a_misfit():
    rough = noisy(MAPS, 0, level=0.2)
    frames = [
        {"kspace": noisy(to_kspace(IMAGES), 0, level=2), "maps": MAPS},
        {"kspace": to_kspace(blob() * rough), "maps": rough},
        cartesian(IMAGES, REGULAR[:, None] & (np.arange(SHAPE[1]) > 12)) | {"maps": MAPS},
    ]
    assert [model.warnings for model in feed(frames)] == [()] * 3


def test_interleaved_maps_outlast_one_bad_frame_and_follow_a_new_scene():
    series = [IMAGES] * 4 + [IMAGES[::-1]] + [IMAGES] * 5 + [IMAGES[::-1]] * 4
    models = feed(cartesian(images, interleaved(2, t), t) for t, images in enumerate(series))
    assert [t for t, model in enumerate(models) if messages.MOVED in model.warnings] == [4, 10, 11]
    assert [t for t, model in enumerate(models) if model.provisional] == [0, 12]
    assert unexplained_db(models[-1], IMAGES[::-1]) < -35
