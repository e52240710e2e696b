"""One clean beat from a free-breathing scan."""

import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.beat_scans import CINE_CASES, BeatScan, Protocol, from_cine, of_phantom
from benchmarks.beats import solve
from benchmarks.cases import heart_series
from sblmri import InvalidInputError, Settings
from sblmri.solvers.beat import NoRhythmError, frames, solve_beat, summary
from sblmri.solvers.beat.pipeline import EVEN_BREATH, FALSE_TRIGGERS, NO_R_WAVES, UNLIKE

SMALL = Protocol(48, share=1 / 4, coils=4, frame_seconds=0.06, beats=9, phases=14, breath=2.5, rigid_systole=0.5)


@pytest.fixture(scope="module")
def scan():
    return of_phantom(SMALL)


@pytest.fixture(scope="module")
def beat(scan):
    return solved(scan)


def solved(scan, given=None, **options):
    return solve_beat(scan.settings, lambda: given or scan.frames, scan.protocol.phases, **options)


def images_of(beat):
    return np.stack([result.image for result in beat.results])


def test_the_beat_is_clean_and_knows_its_error(scan, beat):
    score = scan.score(images_of(beat))[0]
    assert score < -30
    assert 10 * np.log10(np.mean([each.estimated_nmse for each in beat.results])) == pytest.approx(score, abs=3)
    assert not any(result.warnings for result in beat.results)


def test_the_report_has_the_beats_and_the_breath(scan, beat):
    report = json.loads(json.dumps(beat.report, allow_nan=False))
    reasons = {number: each["reason"] for number, each in enumerate(report["beats"]) if not each["used"]}
    assert reasons == dict(zip((*scan.abnormal, 8), ("ectopic", "after ectopic", "incomplete"), strict=True))
    assert (report["gating"], report["beats_used"], report["beats_rejected"]) == ("ecg", 6, 3)
    assert report["mean_rr_seconds"] == pytest.approx(np.delete(np.diff(scan.r_waves), [*reasons]).mean(), abs=1e-3)
    assert sum(each["frames"] for each in report["beats"]) == len(scan.frames) == len(report["time_seconds"])
    assert beat.trigger_seconds[7] == pytest.approx(report["mean_rr_seconds"] / 2)
    assert report["breathing_pixels"] == pytest.approx(scan.depth(np.add(report["time_seconds"], 0.03)), abs=0.5)
    assert summary(report).startswith("14 cardiac phases from 6 of 9 beats, found by the ECG")


def test_a_scan_too_long_to_hold_is_read_again_to_the_same_bits(scan, beat, monkeypatch):
    monkeypatch.setattr(frames, "HELD_BYTES", 10_000)
    assert np.array_equal(images_of(solved(scan, threads=1)), images_of(beat))


def test_with_a_dead_ecg_and_no_times_the_beat_starts_at_the_end_of_diastole():
    scan = of_phantom(replace(SMALL, sampling="interleaved", share=1 / 3, ecg=False), 1)
    given = [replace(frame, time_seconds=None, trigger_seconds=0.06 * n) for n, frame in enumerate(scan.frames)]
    beat = solved(scan, given, frame_seconds=0.06)
    score, start = scan.score(images_of(beat))
    assert score < -30 and abs(start) < 0.06
    assert (beat.report["gating"], beat.report["warnings"]) == ("self", [NO_R_WAVES])
    reasons = [each["reason"] for each in beat.report["beats"] if each["reason"] not in ("", "incomplete")]
    assert reasons == ["ectopic", "after ectopic"]


def test_a_held_breath_does_not_take_over_the_heart_s_motion_nor_do_clean_samples_raise_an_alarm():
    scan = of_phantom(replace(SMALL, breath=0, beats=6, snr_db=100))
    beat = solved(scan)
    assert scan.score(images_of(beat))[0] < -33 and max(beat.report["breathing_pixels"]) < 0.2
    assert not {UNLIKE, EVEN_BREATH} & {*beat.report["warnings"]}


def test_spokes():
    pytest.importorskip("finufft")
    scan = of_phantom(replace(SMALL, side=40, sampling="radial", beats=6, ectopic=False))
    assert scan.score(images_of(solved(scan)))[0] < -20


def test_a_body_that_only_breathes_gets_no_beat(scan):
    still = BeatScan(scan.cine[:1], replace(SMALL, ecg=False, sampling="interleaved"), np.random.default_rng(0))
    with pytest.raises(NoRhythmError, match="no ECG"):
        solved(still)


def test_triggers_that_are_not_the_heart_s_get_a_warning(scan):
    given = [replace(frame, trigger_seconds=frame.time_seconds % 0.61) for frame in scan.frames]
    assert FALSE_TRIGGERS in solved(scan, given).results[0].warnings


def test_a_pause_can_stop_it(scan):
    def pause():
        raise TimeoutError

    with pytest.raises(TimeoutError):
        solved(scan, pause=pause)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda given: given[:20], "only 1 whole and normal"),
        (lambda given: given[:3], "only 3 frames"),
        (lambda given: given[::-1], "times that ascend"),
        (lambda given: [*given[:30], replace(given[30], time_seconds=None)], "none for frame 30"),
    ],
)
def test_a_scan_that_cannot_give_a_beat_says_why(scan, change, message):
    with pytest.raises(InvalidInputError, match=message):
        solved(scan, change(scan.frames))


@pytest.mark.parametrize(
    "wrong",
    [{"phases": 1}, {"phases": 65}, {"phases": 2.5}, {"draws": -1}, {"seed": "a"}, {"frame_seconds": np.nan}],
    ids=str,
)
def test_wrong_arguments_are_named(wrong):
    with pytest.raises(InvalidInputError, match=f"^{next(iter(wrong))}: "):
        solve_beat(Settings((8, 8), "cartesian"), list, **{"phases": 4} | wrong)


def test_the_real_cine_s_gated_scan_meets_its_aim(public_data):
    scan = from_cine(heart_series(public_data), CINE_CASES["segmented"])
    assert scan.score(np.stack([result.image for result in solve(scan)]))[0] < -32
