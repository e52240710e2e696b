"""The right image at any size, scale and layout, and the same bits however the step is run."""

import io
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import sblmri
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.simulation.undersampling import coil_maps
from sblmri.solvers.step import prepare_ahead
from sblmri.solvers.tracking import predictors
from tests.support.tracking import altered, errors_db, heart, reconstruct, scan


@given(shape=st.tuples(st.integers(1, 70), st.integers(1, 70)), coils=st.integers(1, 3))
@example(shape=(1, 1), coils=1)
@example(shape=(2, 40), coils=2)
def test_fully_sampled_frames_give_the_inverse_fft(shape, coils):
    images = np.random.default_rng(0).standard_normal((3, *shape, 2)).view(complex)[..., 0]
    settings, maps = sblmri.Settings(shape, "cartesian"), coil_maps(shape, coils)
    fields = [{"kspace": to_kspace(image * maps), "maps": maps, "reference": image} for image in images]
    assert errors_db([sblmri.parse_frame(settings, each) for each in fields]).max() < -100


@pytest.mark.parametrize("shape", [(63, 63), (50, 70), (67, 46), (90, 33)])
@pytest.mark.parametrize("plan", [{}, {"coils": 3}, {"sampling": "radial", "coils": 3}])
def test_odd_and_oblong_sizes(shape, plan):
    assert errors_db(scan(heart(shape, 4), **plan)).max() < -20


@pytest.mark.parametrize("columns", [False, True])
def test_masks_in_two_dimensions(columns):
    rng, settings = np.random.default_rng(0), sblmri.Settings((64, 64), "cartesian")
    y, x = np.ogrid[-32:32, -32:32]
    density = 6 / (np.hypot(0 * y if columns else y, x) + 1) + 0.15
    frames = []
    for image in heart():
        mask = rng.random((1 if columns else 64, 64)) < density
        frames.append(sblmri.parse_frame(settings, {"kspace": to_kspace(image), "mask": mask, "reference": image}))
    assert errors_db(frames)[5:].max() < -24


@pytest.mark.parametrize("scale", [1e-25, 1e-9, 1e9, 1e25])
@pytest.mark.parametrize("plan", [{"coils": 3}, {"sampling": "radial"}])
def test_results_follow_the_scale_of_the_data(scale, plan):
    frames = scan(heart()[:3], **plan)
    scaled = reconstruct([altered(frame, kspace=frame.measurements.kspace * scale) for frame in frames])[-1]
    plain = reconstruct(frames)[-1]
    assert sblmri.nmse(scaled.image / scale, plain.image) < 1e-7
    assert sblmri.nmse(scaled.std / scale, plain.std) < 1e-3
    assert scaled.estimated_nmse == pytest.approx(plain.estimated_nmse, rel=0.02)
    assert scaled.noise_std == pytest.approx(plain.noise_std * scale, rel=0.02)


def test_maps_may_be_shaded_cropped_and_of_any_scale():
    shading = 1e6 * np.linspace(0.3, 1, 64)[:, None] * (np.arange(64) > 3)
    frames = scan(heart()[:4] * shading, coils=4)
    frames = [altered(f, reference=image * (shading > 0)) for f, image in zip(frames, heart(), strict=False)]
    frames[0] = altered(frames[0], maps=frames[0].measurements.maps * shading)
    assert errors_db(frames).max() < -22


def test_the_order_of_arrays_in_memory_does_not_matter():
    frames = scan(heart((48, 40), 2), coils=3)
    fortran = [altered(f, **{name: np.asfortranarray(value) for name, value in f.fields().items()}) for f in frames]
    np.testing.assert_array_equal(reconstruct(fortran)[-1].image, reconstruct(frames)[-1].image)


@pytest.mark.parametrize("plan", [{"coils": 3}, {"sampling": "radial", "coils": 3, "spokes": 9}])
def test_threads_and_other_sequences_change_no_bit(plan):
    frames = scan(heart((130, 130), 3), **plan)
    alone = reconstruct(frames)[-1]
    with ThreadPoolExecutor(3) as pool:
        for results in pool.map(lambda threads: reconstruct(frames, threads), [1, 2, None]):
            np.testing.assert_array_equal(results[-1].image, alone.image)
            np.testing.assert_array_equal(results[-1].std, alone.std)


@pytest.mark.parametrize("shape", [(48, 48), (37, 41)])
def test_a_saved_state_is_all_that_a_frame_depends_on(shape):
    frames = scan(heart(shape, 4), coils=3)
    expected, state = reconstruct(frames), sblmri.State(sblmri.Settings(shape, "cartesian"))
    for frame, wanted in zip(frames, expected, strict=True):
        file = io.BytesIO()
        np.savez(file, **state.arrays)
        file.seek(0)
        arrays = dict(np.load(file, allow_pickle=False))
        before = {name: array.copy() for name, array in arrays.items()}
        state, result = sblmri.step(sblmri.State(state.settings, arrays), frame.measurements)
        np.testing.assert_array_equal(result.image, wanted.image)
        np.testing.assert_equal(arrays, before)


def test_preparing_ahead_saves_the_work_and_changes_no_bit():
    frames = scan(heart((48, 48), 5), coils=3)
    states = [sblmri.State(sblmri.Settings((48, 48), "cartesian"))]
    for frame, wanted in zip(frames, reconstruct(frames), strict=True):
        if len(states) > 2:
            prepare_ahead(states[-2])
            np.testing.assert_array_equal(sblmri.step(states[-1], frame.measurements)[1].image, wanted.image)
        prepare_ahead(states[-1])
        with mock.patch.object(predictors, "expect", side_effect=AssertionError("the prediction was made twice")):
            state, result = sblmri.step(states[-1], frame.measurements)
        np.testing.assert_array_equal(result.image, wanted.image)
        np.testing.assert_array_equal(sblmri.step(states[-1], frame.measurements)[1].image, wanted.image)
        states.append(state)


def test_full_integer_kspace_with_a_few_zeros_gives_the_inverse_fft():
    kspace = np.rint(np.random.default_rng(0).normal(0, 20, (2, 64, 64, 2))).view(complex)[..., 0]
    assert not kspace.all()
    settings = sblmri.Settings((64, 64), "cartesian")
    assert (
        errors_db([sblmri.parse_frame(settings, {"kspace": k, "reference": to_image(k)}) for k in kspace]).max() < -25
    )
