"""Cardiac gating, and the times of frames and samples."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri import InvalidInputError
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.acquisitions import make_readout
from sblmri.io.mrd.file import read_mrd
from sblmri.io.mrd.header import parse_header
from sblmri.io.twix.file import read_twix
from sblmri.operators.fourier import to_image
from sblmri.raw import gating
from sblmri.raw.stream import CUT_SHORT, LiveScan
from tests.support import scans, vendors
from tests.support.gated import MIDNIGHT, REGULAR, cine, gated_header, heart, real_time, stamped, worst_error

TICK = 0.0025


def fed(xml, lines, **options):
    """The frames of a stream, each with the number of the line after which it was assembled."""
    scan, frames = LiveScan(parse_header(xml), ReadOptions(**options)), []
    for number, line in enumerate([*lines, None]):
        if line is None:
            scan.end()
        else:
            scan.add(make_readout(line.getHead(), line.traj.ravel(), line.data.view(np.float32).ravel()))
        frames += [(number, frame) for frame in iter(scan.next_frame, None)]
    assert scan.bytes_held == 0
    return frames


@pytest.fixture(params=["file", "stream"])
def assemble(request, tmp_path):
    """The frames and the cycle of a scan's only series."""

    def from_file(xml, lines, **options):
        (series,) = read_mrd(scans.write_hdf5(tmp_path / "scan.h5", xml, lines), ReadOptions(**options))
        frames = list(series.frames())
        assert len(frames) == series.count
        return frames, series.cycle

    def from_stream(xml, lines, **options):
        frames = [frame for _, frame in fed(xml, lines, **options)]
        return [frame.frame() for frame in frames], frames[0].cycle

    return from_file if request.param == "file" else from_stream


def images_of(frames):
    assert all(len(frame.measurements.lines) == 24 for frame in frames)
    return [to_image(frame.measurements.kspace[0]) for frame in frames]


def test_a_gated_cine_comes_back_as_the_phases_of_one_beat(reconstruct):
    (images,) = reconstruct(gated_header(), cine(coils=2))
    assert len(images) == 8
    assert worst_error(images) < 0.03


@pytest.mark.parametrize(("phases", "start"), [(8, 1000), (30, MIDNIGHT - 700)], ids=["few", "many, across midnight"])
def test_phases_are_evenly_spaced_over_the_mean_beat(assemble, phases, start):
    frames, cycle = assemble(gated_header(phases), cine(start=start))
    assert (cycle.phases, cycle.closed, cycle.beats_used, cycle.beats_rejected) == (phases, True, 6, 0)
    assert cycle.rr_seconds == pytest.approx(0.8)
    assert [frame.stamp.trigger_seconds for frame in frames] == pytest.approx(np.arange(phases) * 0.8 / phases)
    assert frames[1].stamp.time_seconds == pytest.approx(start * TICK + 0.8 / phases, abs=1e-6)
    assert worst_error(images_of(frames)) < 0.03
    assert not any(frame.warnings for frame in frames)


def test_abnormal_beats_are_left_out_and_reported(assemble):
    beats = [*REGULAR[:3], (3, 176), (3, 368), (3, 336), (4, 640), *REGULAR[4:], (5, 96)]

    def image(beat, since):
        return heart(since / beats[beat][1]) * (50 if beat in (3, 4, 6, 9) else 1)

    frames, cycle = assemble(gated_header(), cine(beats, image=image))
    rejected = {number: beat.rejected for number, beat in enumerate(cycle.beats) if beat.rejected}
    assert rejected == {3: "ectopic", 4: "after ectopic", 6: "long", 9: "incomplete"}
    assert "beat 4 (ectopic, 440 ms)" in frames[0].warnings[0]
    assert worst_error(images_of(frames)) < 0.03


def test_lines_of_a_missed_trigger_that_were_not_repeated_come_from_its_two_beats(assemble):
    beats = [*REGULAR[:3], (3, 640), *REGULAR[4:]]
    frames, cycle = assemble(gated_header(), cine(beats, image=lambda n, t: heart(t / beats[n][1] * (1 + (n == 3)))))
    assert cycle.rr_seconds == pytest.approx(0.792)
    assert frames[0].warnings == (gating.STAND_IN.format("beat 4 (long, 1600 ms)"),)
    assert worst_error(images_of(frames)) < 0.03


def test_a_segment_that_runs_on_past_the_r_wave_stays_with_its_own_beat(assemble):
    lines = cine([*REGULAR[:3], (3, 432), *REGULAR[4:]])
    end = next(number for number, line in enumerate(lines) if line.idx.kspace_encode_step_1 == 16)
    lines[end] = stamped(scans.readout(lines[end - 1].data, 15, phase=27), lines[end].acquisition_time_stamp, 0)
    frames, _ = assemble(gated_header(), lines)
    assert frames[0].warnings == (gating.STAND_IN.format("beat 4 (long, 1080 ms)"),)
    assert worst_error(images_of(frames)) < 0.03


def test_each_repetition_is_a_beat_of_its_own(assemble):
    frames, _ = assemble(
        gated_header(), cine() + cine(start=5000, image=lambda n, t: 2 * heart(t / REGULAR[n][1]), repetition=1)
    )
    images = np.array(images_of(frames))
    assert max(worst_error(images[:8]), worst_error(images[8:] / 2)) < 0.03


def test_a_twix_cine_is_gated_by_its_protocol(tmp_path):
    lines, rows = cine(), []
    for each in lines:
        oversampled = scans.kspace_of(to_image(each.data, (1,)), 1, (1, 64))[0]
        rows.append(vendors.line(oversampled, Lin=each.idx.kspace_encode_step_1, Phs=each.idx.phase, centre=12))
    physiology = {"lSignal1": 2, "lMethod1": 8, "lRetroGatedImages": 10}
    text = vendors.protocol(**{f"sPhysioImaging__{name}": value for name, value in physiology.items()})
    data, size = bytearray(vendors.measurement(text, rows, ended=False)), 192 + 32 + 8 * 64
    for back, each in enumerate(reversed(lines), 1):
        struct.pack_into("<2I", data, 12 - back * size, each.acquisition_time_stamp, each.physiology_time_stamp[0])
    (series,) = read_twix(vendors.write_twix(tmp_path / "cine.dat", bytes(data)), ReadOptions())
    assert (series.count, series.cycle.beats_used, series.geometry.frame_seconds) == (10, 6, pytest.approx(0.08))
    assert worst_error(vendors.plain(series)) < 0.03


def test_a_pause_between_breath_holds_is_no_long_beat(assemble):
    frames, cycle = assemble(gated_header(), cine(REGULAR[:3]) + cine(REGULAR[3:], start=9000))
    assert [beat.rr_seconds for beat in cycle.beats] == pytest.approx([length * TICK for _, length in REGULAR])
    assert worst_error(images_of(frames)) < 0.03


def test_integrated_calibration_lines_are_binned_with_the_rest(assemble):
    lines = [
        scans.flagged(each, *["IS_PARALLEL_CALIBRATION"] * (each.idx.kspace_encode_step_1 in (9, 11, 13)))
        for each in cine()
    ]
    frames, _ = assemble(gated_header(), lines)
    assert worst_error(images_of(frames)) < 0.03


def test_the_user_may_ask_for_other_phases(assemble):
    frames, cycle = assemble(gated_header(), cine(), phases=12)
    assert len(frames) == cycle.phases == 12
    assert worst_error(images_of(frames)) < 0.03


def test_without_an_ecg_the_counter_makes_the_frames_and_they_say_so(assemble):
    lines = [stamped(line, line.acquisition_time_stamp, 0) for line in cine([(n, 64) for n in range(6)])]
    frames, cycle = assemble(gated_header(), lines)
    assert (len(frames), cycle, frames[0].warnings) == (4, None, (gating.NO_ECG,))


def test_too_many_phases_are_refused(assemble):
    with pytest.raises(InvalidInputError, match="RetroGatedImages"):
        assemble(gated_header(5000), cine(REGULAR[:1]))


def test_spokes_that_never_repeat_go_to_the_nearest_phase(assemble):
    since = np.concatenate([np.arange(0, length, 4) for length in (320, 160, 400, 320, 352, 320)])
    lines = [stamped(scans.readout(np.full((1, 32), t + 1.0), phase=t // 40), 4 * n, t) for n, t in enumerate(since)]
    xml = gated_header(4, recon=(32, 32), fov=(64, 64), encoded_fov=(64, 64), trajectory="goldenangle")
    frames, cycle = assemble(xml, lines, trajectory="golden-angle")
    assert (cycle.beats_used, cycle.beats_rejected) == (4, 2)
    spokes = [len(np.unique(np.round(np.arctan2(*f.measurements.trajectory.T) % np.pi, 3))) for f in frames]
    assert spokes == pytest.approx([82] * 4, abs=3)
    assert [np.median(frame.measurements.kspace.real) for frame in frames[1:]] == pytest.approx([82, 164, 246], abs=5)


@given(st.lists(st.floats(0, 0.999), min_size=1, max_size=40), st.integers(1, 40), st.integers(2, 30))
def test_every_readout_of_a_line_counts_and_none_negatively(shares, steps, phases):
    weights = gating._weights(np.array(shares), steps, phases)
    assert np.isfinite(weights).all()
    assert weights.min() > -1e-9
    assert np.allclose(weights.sum(axis=0), 1) or np.allclose(weights.sum(axis=1), 1)


def test_a_streamed_slice_goes_when_the_next_begins_unless_they_take_turns():
    first, second = cine(), cine(start=9000, slice=1)
    assert [number for number, _ in fed(gated_header(2), first + second)] == [480, 480, 960, 960]
    mixed = [line for pair in zip(first, second, strict=True) for line in pair]
    assert [number for number, _ in fed(gated_header(2), mixed)] == [960] * 4


def test_a_pause_releases_only_a_cine_that_has_its_lines():
    scan, lines = LiveScan(parse_header(gated_header(2)), ReadOptions()), cine()
    for line in lines[:300]:
        scan.add(make_readout(line.getHead(), line.traj.ravel(), line.data.view(np.float32).ravel()))
    scan.pause()
    assert not scan.is_due
    scan.end(broken=True)
    assert CUT_SHORT in scan.next_frame().frame().warnings


def test_a_prospective_cine_has_its_trigger_times_and_is_no_closed_cycle(assemble):
    lines = [line for line in cine() if line.idx.phase < 5]
    frames, cycle = assemble(scans.header(phase=4), lines)
    assert (cycle.phases, cycle.closed, cycle.rr_seconds) == (5, False, pytest.approx(0.8))
    assert [frame.stamp.trigger_seconds for frame in frames] == pytest.approx((16 * np.arange(5) + 6) * TICK)


def test_a_real_time_frame_has_the_time_of_its_middle_even_across_an_r_wave(assemble):
    frames, cycle = assemble(scans.header(), real_time(6, rr=(55, 60, 300)))
    assert cycle is None
    assert [frame.stamp.time_seconds / TICK for frame in frames] == pytest.approx(1011.5 + 24 * np.arange(6))
    assert [frame.stamp.trigger_seconds / TICK for frame in frames] == pytest.approx(
        [11.5, 35.5, 4.5, 28.5, 52.5, 16.5]
    )


def test_times_of_unknown_units_or_of_zero_are_not_invented(assemble):
    frames, _ = assemble(scans.header().replace("Siemens", "Other"), real_time(1))
    assert frames[0].stamp.to_json() == {}


def arms(pieces, dwell=4.0):
    turn = np.linspace(0, 1, 120)
    for arm in range(8):
        path = 15.9 * turn * np.exp(2j * np.pi * (2 * turn + arm / 8))
        for part in np.split(np.stack([path.real, path.imag], axis=1).astype(np.float32), pieces):
            yield scans.readout(np.ones((1, len(part))), arm, trajectory=part, sample_time_us=dwell)


def off_grid(kind, te):
    xml = scans.header((32, 32), trajectory=kind)
    return xml.replace("</ismrmrdHeader>", f"<sequenceParameters><TE>{te}</TE></sequenceParameters></ismrmrdHeader>")


@pytest.mark.parametrize("pieces", [1, 3])
def test_a_spirals_samples_are_timed_from_its_echo_time(assemble, pieces):
    (frame,), _ = assemble(off_grid("spiral", 2), list(arms(pieces)))
    assert frame.measurements.sample_times == pytest.approx(np.tile(0.002 + 4e-6 * np.arange(120), 8))


def test_a_spoke_passes_the_centre_at_its_echo_time(assemble):
    lines = [scans.readout(np.ones((1, 32)), spoke, sample_time_us=10) for spoke in range(9)]
    (frame,), _ = assemble(off_grid("radial", 1.5), lines, trajectory="radial-180")
    times, radii = frame.measurements.sample_times, np.hypot(*frame.measurements.trajectory.T)
    assert times[radii < 0.1] == pytest.approx([0.0015] * 9)
    assert np.ptp(times) == pytest.approx(31e-5)


@pytest.mark.parametrize("dwell", [0, np.nan, 1e9])
def test_samples_without_a_usable_dwell_time_have_no_times(assemble, dwell):
    (frame,), _ = assemble(off_grid("spiral", 2), list(arms(1, dwell)))
    assert frame.measurements.sample_times is None
