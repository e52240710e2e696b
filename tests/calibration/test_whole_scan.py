"""Maps over many frames: live, surveyed, and shared between the sets of a slice."""

import io

import numpy as np
import pytest

from sblmri import Frame, Settings, State, step
from sblmri.calibration import calibrate, espirit, messages
from sblmri.calibration.sharing import SharedCalibration, following
from sblmri.calibration.survey import survey_coils, surveyed_coils
from sblmri.operators import nufft
from sblmri.operators.encoding import Encoding
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import coil_maps
from tests.support.coil_scans import (
    SHAPE,
    blob,
    cartesian,
    central_lines,
    coil_images,
    combined,
    feed,
    interleaved,
    measured,
    noisy,
    noncartesian,
    torso,
    unexplained_db,
)

IMAGES, MAPS = coil_images(blob()), coil_maps(SHAPE, 8)
BREATHING = [torso(SHAPE, shift=2 * np.sin(t / 4)) for t in range(20)]


def surveyed(frames):
    frames = [measured(fields) for fields in frames]
    arrays = survey_coils(SHAPE, iter(frames))
    return [surveyed_coils(SHAPE, arrays, frame, t) for t, frame in enumerate(frames)]


def test_maps_of_a_breathing_body_improve_with_each_doubling_and_move_and_keep_their_phase():
    frames = [cartesian(images, interleaved(4, t), t) for t, images in enumerate(BREATHING)]
    models, whole = feed(frames), surveyed(frames)
    assert [t for t, model in enumerate(models) if model.provisional] == [0, 1, 2]
    assert [t for t, model in enumerate(models) if model.changed] == [0, 1, 2, 3, 7, 15, 19]
    first, later, best = (unexplained_db(model, BREATHING[9]) for model in (models[3], models[15], whole[0]))
    assert max(later, best) < min(first - 3, -36)
    image = combined(models[3], BREATHING[9])
    for model in (models[15], whole[0]):
        assert np.linalg.norm(combined(model, BREATHING[9]) - image) < 0.02 * np.linalg.norm(image)
    assert not any(model.provisional or model.warnings for model in whole)


def test_the_mean_replaces_a_narrow_noisy_centre():
    images = BREATHING[0]
    frames = [{"kspace": noisy(to_kspace(images), t, 0.08), "mask": interleaved(4, t, centre=6)} for t in range(8)]
    models = feed(frames)
    for model in (models[7], surveyed(frames)[0]):
        assert unexplained_db(model, images) < unexplained_db(models[6], images) - 3


def test_large_frames_try_their_mean_only_if_the_maps_fit_badly(monkeypatch):
    large = {"large_frame": 0, "deferred_frames": 1}
    frames = [cartesian(IMAGES[::2], interleaved(2, t, centre=16), t) for t in range(9)]
    arrays = feed(frames[:7], **large)[-1].arrays
    tried, matrix = [], espirit.calibration_matrix
    monkeypatch.setattr(espirit, "calibration_matrix", lambda *given: tried.append(1) or matrix(*given))
    feed(frames[7:], arrays=arrays, **large)
    assert not tried
    feed(frames[7:], arrays=arrays | {"coils_maps.first": np.roll(arrays["coils_maps.first"], 1, axis=1)}, **large)
    assert tried


def test_a_body_that_moves_somewhere_new_extends_the_maps_and_loses_none():
    series = [coil_images(blob(centre=(centre, 0), radius=0.5)) for centre in [-0.2] * 4 + [0.1, -0.2, 0.1]]
    models = feed(cartesian(images, central_lines(12), t) for t, images in enumerate(series))
    assert [t for t, model in enumerate(models) if model.changed] == [0, 1, 3, 4]
    assert max(unexplained_db(models[-1], images) for images in series[-2:]) < -40


def test_scattered_samples_widen_a_small_centre():
    rng, centre = np.random.default_rng(0), np.hypot(*np.ix_(*(np.arange(n) - n // 2 for n in SHAPE))) <= 4
    models = feed(cartesian(IMAGES, centre | (rng.random(SHAPE) < 0.25), t) for t in range(8))
    assert not models[0].provisional
    assert [t for t, model in enumerate(models) if model.changed] == [0, 3]
    assert unexplained_db(models[-1], IMAGES) < -40


@pytest.mark.parametrize("centre", [0, 16])
def test_frames_of_noise_before_a_bolus_do_not_fix_the_maps(centre):
    models = feed(cartesian(IMAGES * (t > 3), interleaved(2, t, centre=centre), t) for t in range(7))
    assert unexplained_db(models[-1], IMAGES) < -35


def test_a_survey_follows_maps_that_are_given_part_way():
    gains = [1, None, 2, 3, None]
    models = surveyed(cartesian(IMAGES) | {"maps": gain and gain * MAPS} for gain in gains)
    assert [round(float(np.linalg.norm(model.maps, axis=0).max())) for model in models] == [1, 1, 2, 3, 3]
    assert not any(model.estimated for model in models)


def test_a_calibration_scan_gives_maps_without_a_known_phase():
    frame = cartesian(IMAGES, interleaved(2, 0))
    centre = to_kspace(coil_images(abs(blob()) ** 0.3))[:, 15:31, 15:39]
    models = feed([frame | {"calibration": centre}, frame | {"calibration": centre}, frame])
    assert [(m.changed, m.estimated, m.provisional, m.warnings) for m in models] == [
        (changed, True, False, ()) for changed in (True, False, False)
    ]
    assert unexplained_db(models[-1], IMAGES) < -35
    gapped = centre * (np.arange(16) % 2)[:, None]
    assert messages.GAPPED_CALIBRATION in feed([frame | {"calibration": gapped}])[0].warnings
    assert feed([frame | {"calibration": centre, "maps": MAPS}])[0].warnings == (messages.CALIBRATION_AND_MAPS,)


def test_maps_are_not_given_up_for_frames_that_can_make_none():
    frames = [cartesian(IMAGES, central_lines(16))] + [cartesian(9 * IMAGES[::-1], interleaved(2, 1))] * 4
    last = feed(frames)[-1]
    assert (last.provisional, last.warnings) == (False, (messages.MOVED,))
    assert unexplained_db(last, IMAGES) < -35


@pytest.mark.parametrize("sampling", ["full", "interleaved", "radial"])
def test_the_sets_of_a_slice_share_their_phase(sampling):
    if sampling == "radial":
        pytest.importorskip("finufft")
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in SHAPE), indexing="ij")
    gained, count = 0.9 + 2 * x + 1.2 * (np.hypot(y, x - 0.2) < 0.2), 6 if sampling == "interleaved" else 2

    def scan(images):
        for t in range(count):
            if sampling == "radial":
                yield Frame(measured(noncartesian(images, nufft.golden_angle_radial(SHAPE, 34, 34 * t), t)))
            else:
                yield Frame(measured(cartesian(images, interleaved(3, t) if sampling != "full" else None, t)))

    second = 0.4 * IMAGES * np.exp(1j * gained)
    leader, follower = list(scan(IMAGES)), list(following(SHAPE, scan(IMAGES), scan(second)))
    assert sum(frame.measurements.calibration is not None for frame in follower) == 1
    for last in (lambda frames: feed(frames)[-1], lambda frames: surveyed(frames)[0]):
        one, other = (last([frame.fields() for frame in frames]) for frames in (leader, follower))
        error = np.angle(combined(other, second) * combined(one, IMAGES).conj() * np.exp(-1j * gained))
        assert abs(error[blob() != 0]).max() < 0.02


def test_a_stream_serves_each_follower_once_the_leader_has_covered_the_centre():
    shared, served = SharedCalibration(SHAPE), []
    for t in range(4):
        frame = Frame(measured(cartesian(IMAGES, interleaved(2, t))))
        shared.lead(frame.measurements)
        served += [(series, t) for series in "bc" if shared.follow(series, frame).measurements.calibration is not None]
    assert served == [("b", 1), ("c", 1)]


def test_deferred_renewals_wait_their_turn_and_give_the_same_bits_after_a_restart():
    frames = [cartesian(IMAGES[::2], interleaved(2, t), t) for t in range(24)]
    models = feed(frames, large_frame=0)
    assert [t for t, model in enumerate(models) if model.changed] == [0, 1, 13, 23]
    for stop in (18, 22):
        np.savez(saved := io.BytesIO(), **models[stop].arrays)
        saved.seek(0)
        resumed = feed(frames[stop + 1 :], arrays=dict(np.load(saved)), large_frame=0)
        assert np.array_equal(resumed[-1].maps, models[-1].maps)


@pytest.mark.parametrize("coils", [1, 2])
@pytest.mark.parametrize("name", ["maps", "calibration"])
def test_no_state_shares_memory_with_a_frame(coils, name):
    images = coil_images(blob((16, 16)), coils).astype(np.complex64)
    mask = np.outer(interleaved(2, 0, 16, centre=8), np.arange(16) > 1)
    fields = {"kspace": to_kspace(images), "mask": mask, "noise": to_kspace(images)[:, 0], name: images}
    frame = measured(fields, (16, 16))
    state, _ = step(State(Settings((16, 16), "cartesian")), frame)
    inputs = [array for array in vars(frame).values() if array is not None]
    assert not [key for key, kept in state.arrays.items() if any(np.may_share_memory(kept, a) for a in inputs)]


def test_followers_are_served_again_where_the_slice_moves():
    frames = [Frame(measured(cartesian(IMAGES) | {"position_mm": [0, 0, 10 * (t > 1)]})) for t in range(4)]
    served = [frame.measurements.calibration is not None for frame in following(SHAPE, frames, frames)]
    assert served == [True, False, True, False]


def test_maps_are_estimated_through_a_researchers_own_encoding():
    turns = np.exp(1j * np.random.default_rng(0).uniform(-3, 3, (SHAPE[0], 1)))

    class Turned(Encoding):
        def forward(self, images):
            return self.base.forward(images) * turns[self.lines]

        def adjoint(self, kspace):
            return self.base.adjoint(kspace * turns[self.lines].conj())

    fields = cartesian(IMAGES, interleaved(2, 0, centre=16))
    fields["kspace"] = fields["kspace"] * turns
    fields["kspace"][:, 40, 9] = 30
    coils = calibrate(None, measured(fields), SHAPE, wrapper=Turned)
    assert len(coils.warnings) == 1 and "spike" in coils.warnings[0]
    assert unexplained_db(coils, IMAGES) < -35
