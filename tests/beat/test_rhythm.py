"""Finding the beats, in an ECG and in thumbnails."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sblmri.solvers.beat import NoRhythmError
from sblmri.solvers.beat.parameters import DEFAULTS
from sblmri.solvers.beat.rhythm import ecg_r_waves, heartbeats, image_r_waves

TIMES = 0.04 * np.arange(250)
RADIUS = np.hypot(*np.indices((24, 24)) - 11.5)


def since(waves, times=TIMES):
    return times - waves[np.searchsorted(waves, times, "right") - 1]


def ventricles(squeeze, seed=0):
    """A bright pool that shrinks by `squeeze`, from 0 to 1, in a grey body."""
    pool = 1 / (1 + np.exp(RADIUS - 6 + 2.5 * squeeze[:, None, None]))
    return (0.6 + 2 * pool + 0.03 * np.random.default_rng(seed).standard_normal(pool.shape)).astype(np.float32)


def contraction(seconds, rr=0.85):
    return np.sin(np.pi * np.minimum(seconds / (0.75 * rr), 1)) ** 2


def found_in(images, patterns=None, times=TIMES):
    patterns = np.arange(len(images)) if patterns is None else patterns
    return image_r_waves(images, patterns, np.cos(times) ** 4, times, DEFAULTS)


@given(st.lists(st.floats(0.3, 1.5), min_size=3, max_size=6), st.floats(0, 0.2), st.floats(-1e6, 1e6))
def test_an_ecg_gives_its_r_waves_despite_ticks_and_frames_that_straddle_them(lengths, lead, origin):
    waves = np.cumsum([-lead, *lengths])
    times = TIMES[waves[-1] + 0.2 > TIMES]
    triggers = np.floor(since(waves, times) / 0.0025) * 0.0025
    triggers[np.searchsorted(times, waves[1])] = 0.17
    assert ecg_r_waves(times + origin, triggers, 0.04) - origin == pytest.approx(waves, abs=0.003)


@pytest.mark.parametrize("triggers", [0 * TIMES, TIMES + 5, TIMES * np.nan], ids=["zero", "no R wave", "absent"])
def test_a_dead_ecg_gives_no_beat(triggers):
    assert len(ecg_r_waves(TIMES, triggers, 0.04)) < 2


def test_without_an_ecg_each_beat_is_dated_and_the_ectopic_one_is_rejected():
    waves = np.cumsum([-0.5, 0.8, 0.9, 0.84, 0.5, 1.2, 0.86, 0.8, 0.9, 0.85, 0.82, 0.88, 0.85, 0.9])
    found = found_in(ventricles(contraction(since(waves))))
    assert found == pytest.approx(waves[1:-1], abs=0.05) and np.ptp(found - waves[1:-1]) < 0.03
    reasons = [beat.rejected for beat in heartbeats(found, TIMES)]
    assert reasons == ["incomplete", None, None, "ectopic", "after ectopic", *[None] * 7, "incomplete"]


def test_a_fast_heart_is_not_taken_for_a_slow_one_of_several_beats():
    times = TIMES / 4
    found = found_in(ventricles(contraction(times % 0.17, 0.17)), times=times)
    assert np.diff(found) == pytest.approx(0.17, abs=0.005)


@pytest.mark.parametrize("seed", range(12))
def test_motion_without_a_rhythm_is_not_given_one(seed):
    wander = ndimage.gaussian_filter1d(np.random.default_rng(seed).standard_normal(len(TIMES)), 2 + seed % 4)
    with pytest.raises(NoRhythmError, match="no ECG"):
        found_in(ventricles((wander - wander.min()) / np.ptp(wander), seed))


@pytest.mark.parametrize(
    "squeeze",
    [0 * TIMES, np.cos(TIMES) ** 4, np.sin(np.pi * np.arange(250) / 12) ** 2, TIMES / 10],
    ids=["still", "breathing", "locked to the sampling pattern", "drifting"],
)
def test_nor_is_what_only_looks_like_a_heart(squeeze):
    with pytest.raises(NoRhythmError, match="no ECG"):
        found_in(ventricles(squeeze), np.arange(250) % 12)
