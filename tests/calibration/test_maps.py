import io

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from benchmarks.bart import read_cfl
from sblmri import Settings, parse_frame
from sblmri.calibration import update_coils
from sblmri.calibration.acs import lacks_centre
from sblmri.calibration.messages import NO_CENTRE
from sblmri.calibration.preprocessing import compression_matrix
from sblmri.calibration.survey import survey_coils, surveyed_coils
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.simulation.undersampling import coil_maps
from tests.support.coil_scans import (
    SHAPE,
    blob,
    cartesian,
    central_lines,
    coil_images,
    combined,
    feed,
    measured,
    unexplained_db,
)

IMAGES = coil_images(blob())
ROWS = np.arange(SHAPE[0])


@pytest.mark.parametrize(("lines", "limit"), [(24, -38), (6, -28)])
def test_one_frame_with_a_centre_gives_maps(lines, limit):
    (model,) = feed([cartesian(IMAGES, central_lines(lines))])
    assert unexplained_db(model, IMAGES) < limit
    assert (model.changed, model.estimated, model.warnings) == (True, True, ())


def test_an_object_that_meets_the_edges():
    images = coil_images(blob(radius=2))
    assert unexplained_db(feed([cartesian(images, central_lines(24))])[0], images) < -28


@given(st.tuples(st.integers(1, 40), st.integers(1, 40)), st.integers(2, 12), st.sampled_from([1e-29, 1.0, 1e28]))
@example((16, 18), 128, 1.0)
@example((512, 6), 2, 1.0)
@settings(max_examples=10)
def test_a_full_frame_gives_the_root_sum_of_squares_image(shape, coils, scale):
    images = coil_images(np.random.default_rng(0).random(shape), coils)
    (model,) = feed([{"kspace": to_kspace(images) * scale}], shape)
    expected = np.linalg.norm(images, axis=0)
    assert np.linalg.norm(abs(combined(model, images)) - expected) < 0.01 * np.linalg.norm(expected)


@given(
    st.tuples(st.sampled_from([1, 2, 7, 26, 33]), st.sampled_from([1, 3, 12, 27])),
    st.sampled_from([2, 3, 5]),
    st.sampled_from([1e-28, 1.0, 1e27]),
    st.integers(0, 10**6),
)
@settings(max_examples=15)
def test_any_run_of_masks_gives_finite_maps_live_and_surveyed(shape, coils, scale, seed):
    rng, frames = np.random.default_rng(seed), []
    for t in range(rng.integers(1, 10)):
        mask = rng.random(shape if rng.random() < 0.3 else shape[0]) < rng.choice([0, 0.1, 0.5, 1])
        images = coil_images(1 + rng.random(shape), coils)[:: rng.choice([1, 1, 1, -1])] * rng.choice([0, 1, 1, 9])
        noise = rng.standard_normal((coils, 20)) if t == seed % 3 else None
        calibration = to_kspace(1 + images[:, :9]) * scale if t == seed % 7 else None
        frames.append({"kspace": to_kspace(images) * scale, "mask": mask, "noise": noise, "calibration": calibration})
    whole = survey_coils(shape, (measured(fields, shape) for fields in frames))
    for model in (*feed(frames, shape), surveyed_coils(shape, whole, measured(frames[0], shape), 0)):
        assert model.maps.dtype == model.measurements.kspace.dtype == np.complex64
        assert np.isfinite([model.unexplained, model.noise_variance]).all()
        assert 0 < np.linalg.norm(model.maps, axis=0).max() < 1.001


def test_interleaved_frames_fill_the_centre_between_them():
    first, second = feed(cartesian(IMAGES, t == ROWS % 2, t) for t in range(2))
    assert (first.warnings, second.warnings) == ((NO_CENTRE,), ())
    assert unexplained_db(second, IMAGES) < -38


def test_scattered_samples_fill_the_centre_between_them():
    rng = np.random.default_rng(0)
    models = feed(cartesian(IMAGES, rng.random(SHAPE) < 0.4, t) for t in range(5))
    assert unexplained_db(models[-1], IMAGES) < -35


def test_a_centre_that_never_fills_warns_and_is_estimated_once():
    models = feed(cartesian(IMAGES, ROWS % 2 == 0, t) for t in range(4))
    assert [(model.changed, model.warnings) for model in models[1:]] == [(False, (NO_CENTRE,))] * 3


def test_refinement_gains_keeps_the_phase_and_stops():
    models = feed(cartesian(IMAGES, central_lines(6), t) for t in range(27))
    assert {0, 1, 3} <= {t for t, model in enumerate(models) if model.changed} <= {0, 1, 3, 7, 23}
    assert unexplained_db(models[-1], IMAGES) < unexplained_db(models[0], IMAGES) - 2
    first, last = combined(models[0], IMAGES), combined(models[-1], IMAGES)
    assert np.linalg.norm(last - first) < 0.01 * np.linalg.norm(first)
    assert all(array is models[-2].arrays[name] for name, array in models[-1].arrays.items())


def test_the_phase_is_smooth_although_every_combination_of_the_coils_has_a_zero():
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in SHAPE), indexing="ij")
    maps = np.stack([2 * (x + 1j * y), np.ones(SHAPE)])
    (model,) = feed([cartesian(blob() * maps / np.linalg.norm(maps, axis=0), central_lines(24))])
    assert np.linalg.norm(np.diff(model.maps, axis=1), axis=0)[blob()[1:] != 0].max() < 0.2


def test_a_new_scene_gets_new_maps_at_once():
    before, after = coil_images(blob(centre=(-0.4, -0.4), radius=0.3)), IMAGES[::-1]
    models = feed(cartesian(images, central_lines(16), t) for t, images in enumerate([before] * 9 + [after]))
    assert unexplained_db(models[-1], after) < -35


def test_frames_without_signal_change_nothing():
    zero, good = {"kspace": np.zeros_like(IMAGES), "mask": ROWS >= 0}, cartesian(IMAGES, central_lines(24))
    models = feed([zero, good, zero, {"kspace": np.zeros_like(IMAGES)}])
    assert [model.changed for model in models] == [True, True, False, False]
    assert np.linalg.norm(models[0].maps, axis=0) == pytest.approx(1)
    assert np.array_equal(models[-1].maps, feed([good])[0].maps)


def test_a_dead_coil_and_a_repeated_one():
    images = np.stack([0 * IMAGES[0], IMAGES[0], IMAGES[0], IMAGES[4]])
    (model,) = feed([{"kspace": to_kspace(images), "mask": central_lines(24)}])
    assert len(model.maps) == 2
    assert unexplained_db(model, images) < -30


def test_a_saved_state_continues_with_the_same_bits():
    frames = [cartesian(IMAGES, t % 2 == ROWS % 2, t) for t in range(4)]
    models, saved = feed(frames), io.BytesIO()
    np.savez(saved, **models[2].arrays, other=np.arange(3))
    saved.seek(0)
    last = parse_frame(Settings(SHAPE, "cartesian"), frames[3]).measurements
    resumed = update_coils(SHAPE, dict(np.load(saved)), last)
    assert resumed.changed
    assert np.array_equal(resumed.maps, models[3].maps)
    assert list(resumed.arrays["other"]) == [0, 1, 2]


def test_a_state_of_the_first_release_goes_on_in_its_own_phase():
    frame = cartesian(IMAGES, central_lines(24))
    (model,) = feed([frame])
    saved = {"coils_maps": model.maps, "coils_compression": model.compression, "coils_blocks": np.ones((1, 8, 32, 32))}
    resumed = update_coils(SHAPE, saved | {"coils_coarse": 1j * model.arrays["coils_phase_reference"]}, measured(frame))
    assert np.allclose(resumed.maps, 1j * model.maps, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-29, 1e29])
def test_given_maps_hold_and_many_coils_become_few(scale):
    maps = coil_maps(SHAPE, 64) * scale
    frame = {"kspace": to_kspace(blob() * maps / scale)}
    models = feed([frame | {"maps": maps}, frame, frame | {"maps": maps}, frame | {"maps": maps * 2}])
    assert [(model.changed, model.estimated) for model in models] == [(c, False) for c in (True, False, False, True)]
    model = models[1]
    assert len(model.maps) <= 16
    assert np.allclose(model.compression @ model.compression.conj().T, np.eye(len(model.maps)), atol=1e-5)
    assert np.allclose(to_image(model.measurements.kspace), blob() * model.maps / scale, atol=1e-4)
    assert np.linalg.norm(model.maps / scale, axis=0).min() > 0.9


def test_one_coil_needs_no_maps():
    models = feed([cartesian(blob()[None])] * 2)
    assert [(model.changed, model.estimated) for model in models] == [(True, False), (False, False)]
    assert (models[1].maps == 1).all()


def test_measured_coils(public_data):
    folder = public_data / "brain-8ch-kspace"
    full, part = (read_cfl(folder / name).squeeze().transpose(2, 0, 1) for name in ("full", "und2x2"))
    # The scan's own noise, which no maps can express, is 19.4 dB down.
    assert unexplained_db(feed([{"kspace": part}], part.shape[1:])[0], to_image(full)) < -19.2


@pytest.mark.parametrize(("strengths", "kept"), [([1, 1, 1, 0.3], 4), ([1] * 6 + [0.3] * 2, 6), ([1] * 8, 8)])
def test_weak_coils_go_only_while_enough_remain(strengths, kept):
    waves = np.exp(2j * np.pi * np.outer(np.arange(len(strengths)), np.arange(16)) / 16)
    assert len(compression_matrix((np.array(strengths)[:, None] * waves)[:, None])) == kept


def test_a_thin_volumes_partial_fourier_has_a_full_centre():
    assert not lacks_centre(np.repeat(np.arange(10)[:, None] < 7, 60, axis=1))
    assert lacks_centre(np.repeat(np.arange(10)[:, None] < 6, 60, axis=1))
