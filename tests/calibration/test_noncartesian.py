import numpy as np
import pytest

from sblmri.calibration import CalibrationParameters, acs
from sblmri.calibration.trajectory import searched_eddy
from sblmri.data.measurements import NoncartesianMeasurements
from sblmri.operators import nufft
from tests.support.coil_scans import SHAPE, blob, coil_images, feed, noncartesian, unexplained_db

pytest.importorskip("finufft")

IMAGES = coil_images(blob(), 4)


@pytest.mark.parametrize(
    ("generate", "count", "frames"),
    [(nufft.golden_angle_radial, 5, 7), (nufft.golden_angle_spiral, 4, 4)],
)
def test_maps_from_a_turning_trajectory(generate, count, frames):
    models = feed(noncartesian(IMAGES, generate(SHAPE, count, t * count), t) for t in range(frames))
    assert unexplained_db(models[-1], IMAGES) < -33


def test_settled_maps_follow_a_new_scene_off_the_grid():
    series = [IMAGES] * 6 + [IMAGES[::-1]]
    models = feed(
        noncartesian(images, nufft.golden_angle_radial(SHAPE, 34, 34 * t), t) for t, images in enumerate(series)
    )
    assert [model.changed for model in models[4:]] == [False, False, True]
    assert unexplained_db(models[-1], series[-1]) < -30


def test_21_spokes_settle_the_maps_and_a_pulsing_signal_is_gridded_no_more(monkeypatch):
    gridded, onto_grid = [], acs.onto_grid
    monkeypatch.setattr(acs, "onto_grid", lambda *arguments: gridded.append(1) or onto_grid(*arguments))
    paths = (nufft.golden_angle_radial(SHAPE, 21, 21 * t) for t in range(12))
    models = feed(noncartesian(IMAGES * (1 + 0.2 * (t % 2 and t > 7)), path, t) for t, path in enumerate(paths))
    assert not any(model.provisional for model in models)
    assert len(gridded) == CalibrationParameters().stacked_blocks
    assert unexplained_db(models[0], IMAGES) < -30 and unexplained_db(models[-1], IMAGES) < -33


def test_two_spokes_of_a_small_image_leave_the_maps_provisional():
    frame = noncartesian(coil_images(blob((16, 16)), 4), nufft.golden_angle_radial((16, 16), 2))
    assert feed([frame], (16, 16))[0].provisional


def test_oversampled_spokes_show_their_noise():
    (model,) = feed([noncartesian(IMAGES, nufft.golden_angle_radial(SHAPE, 34))])
    assert 0.9 < model.noise_variance / (2 * 0.005**2) < 2


def test_a_repeated_trajectory_settles():
    models = feed(noncartesian(IMAGES, nufft.golden_angle_radial(SHAPE, 13), t) for t in range(6))
    assert not any(model.changed for model in models[2:])
    assert unexplained_db(models[-1], IMAGES) < -25


@pytest.mark.parametrize("scale", [1e-29, 1e28])
def test_maps_do_not_depend_on_scale(scale):
    frame = noncartesian(IMAGES, nufft.golden_angle_radial(SHAPE, 34))
    (plain,), (scaled,) = feed([frame]), feed([frame | {"kspace": frame["kspace"] * scale}])
    assert unexplained_db(scaled, IMAGES) == pytest.approx(unexplained_db(plain, IMAGES), abs=0.1)


@pytest.mark.parametrize("trajectory", [[[0, 0]], [[20, 20]], [[9, 9], [9, 9]], [[0, 0]] * 400])
@pytest.mark.parametrize("value", [0, 1])
def test_a_frame_of_next_to_nothing_still_gives_maps(trajectory, value):
    frame = {"kspace": np.full((3, len(trajectory)), value), "trajectory": np.array(trajectory)}
    assert np.linalg.norm(feed([frame] * 3)[-1].maps, axis=0) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("delay", [[[0.3, 0], [0, 0.3]], [[0.2, 0.03], [0.03, 0.4]], [[-1, 0], [0, -0.8]]])
def test_a_gradient_delay_is_found(delay):
    nominal = nufft.golden_angle_radial((54, 54), 21)
    true = nominal + np.repeat(-nominal[::108] / 27, 108, axis=0) @ np.array(delay)
    frame = noncartesian(coil_images(blob((54, 54), (0.1, 0.2))), true) | {"trajectory": nominal}
    assert abs(feed([frame], (54, 54))[0].measurements.trajectory - true).max() < 0.02


@pytest.mark.parametrize("generate", [nufft.golden_angle_radial, nufft.golden_angle_spiral])
def test_a_right_trajectory_is_left_alone_while_the_signal_decays(generate):
    fields = noncartesian(coil_images(blob((54, 54))), generate((54, 54), 21))
    decay = np.linspace(1, 0.7, len(fields["trajectory"]))
    frame = NoncartesianMeasurements(fields["kspace"] * decay, fields["trajectory"])
    assert searched_eddy(frame) is None
