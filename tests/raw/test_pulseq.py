"""Twix files with unset counters, beside the Pulseq sequence that made them."""

import warnings

import numpy as np
import pypulseq as pp
import pytest

from sblmri import SblmriError, reconstruct
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from sblmri.io.twix.file import read_twix
from sblmri.operators.fourier import to_kspace
from tests.support.scans import error_of, header, kspace_of, picture, readout, volume, write_hdf5
from tests.support.vendors import line, measurement, plain, protocol, write_twix

FOV = np.array([0.32, 0.24, 0.06])
ORDER = np.random.default_rng(0).permutation(24)


def shot(sequence, ky=0, kz=0, direction=(1, 0, 0), echoes=1, frequency=0, pulse=None, **labels):
    """An excitation and its bipolar readouts of 32 samples, of which the forward ones have k = 0 at sample 16."""
    read = pp.make_trapezoid("x", flat_area=32 / FOV[0], flat_time=1.6e-3)
    adc = pp.make_adc(32, duration=1.6e-3, delay=read.rise_time)
    sequence.add_block(pulse or pp.make_block_pulse(0.2, duration=2e-4, freq_offset=frequency, use="excitation"))
    areas = -np.multiply(direction, read.area / 2 + 0.5 / FOV[0]) + np.array([0, ky, kz]) / FOV
    steps = [pp.make_trapezoid(axis, area=area, duration=2e-3) for axis, area in zip("xyz", areas, strict=True) if area]
    sequence.add_block(*steps, *(pp.make_label(name, "SET", value) for name, value in labels.items()))
    for echo in range(echoes):
        gradients = [
            pp.make_trapezoid(
                axis, amplitude=(-1) ** echo * share * read.amplitude, flat_time=1.6e-3, rise_time=read.rise_time
            )
            for axis, share in zip("xyz", direction, strict=True)
            if share
        ]
        sequence.add_block(adc, *gradients)


def read(folder, sequence, samples, name="scan.seq", fov=FOV, **options):
    with warnings.catch_warnings(action="ignore"):
        sequence.set_definition("FOV", fov)
        sequence.write(str(folder / name), check_timing=False)
    path = write_twix(folder / "scan.dat", measurement(protocol((100, 100)), [line(each) for each in samples]))
    return read_twix(path, ReadOptions(**options))


def test_lines_echoes_slices_and_frames_are_found_from_the_gradients(tmp_path):
    sequence, samples = pp.Sequence(), []
    for t, y, number in ((t, y, number) for t in range(2) for y in ORDER for number in range(2)):
        shot(sequence, y - 12, echoes=2, frequency=500 * number)
        row = kspace_of(picture(time=t + 2 * number))[:, y]
        samples += [row, row[:, ::-1] / 2]
    found = read(tmp_path, sequence, samples, "other name.seq")
    assert [(series.slice, series.contrast, series.count) for series in found] == [
        (0, 0, 2),
        (0, 1, 2),
        (1, 0, 2),
        (1, 1, 2),
    ]
    for series in found:
        assert series.geometry.pixel_spacing_mm == pytest.approx((10, 10), rel=1e-3)
        for t, image in enumerate(plain(series)):
            assert error_of(image * (1 + series.contrast), picture(time=t + 2 * series.slice)) < 1e-4


def test_labels_give_frames_whose_lines_differ(tmp_path):
    sequence, kspace = pp.Sequence(), kspace_of(picture())
    rows = [(t, y) for t in range(2) for y in range(t, 24, 2)]
    for t, y in rows:
        shot(sequence, y - 12, REP=t)
    (series,) = read(tmp_path, sequence, [kspace[:, y] for _, y in rows])
    for t, frame in enumerate(series.frames()):
        np.testing.assert_allclose(frame.measurements.kspace, kspace[:, t::2], atol=1e-5)
        assert list(frame.measurements.lines) == list(range(t, 24, 2))


def test_partitions_make_a_volume(tmp_path):
    sequence, kspace = pp.Sequence(), to_kspace(volume(4)[None], (1, 2, 3))
    for z, y in np.ndindex(4, 24):
        shot(sequence, y - 12, z - 2)
    planes = read(tmp_path, sequence, kspace.reshape(-1, 1, 32))
    assert error_of(np.stack([plain(plane)[0] for plane in planes], axis=-1), volume(4)) < 1e-4


def test_epi_that_ends_a_step_late_keeps_its_matrix_and_its_centres(tmp_path):
    """Forward lines run from kx = -15 to 16, reversed ones from 15 to -16, and ky from -11 to 12."""
    sequence, kspace = pp.Sequence(), kspace_of(picture(edge=10))
    gradient = pp.make_trapezoid("x", flat_area=32 / FOV[0], flat_time=1.6e-3)
    adc = pp.make_adc(32, duration=1.6e-3, delay=gradient.rise_time + 2.5e-5)
    sequence.add_block(pp.make_block_pulse(0.2, duration=2e-4, use="excitation"))
    sequence.add_block(pp.make_trapezoid("x", area=-gradient.area / 2), pp.make_trapezoid("y", area=-12 / FOV[1]))
    samples = []
    for y in range(24):
        sequence.add_block(pp.make_trapezoid("y", area=1 / FOV[1]))
        sequence.add_block(adc, pp.scale_grad(gradient, (-1) ** y), pp.make_delay(2e-3))
        samples.append(kspace[:, (y + 1) % 24, (16 + (-1) ** y * np.arange(-15, 17)) % 32])
    (series,) = read(tmp_path, sequence, samples)
    assert error_of(plain(series)[0], picture(edge=10)) < 1e-3
    assert not next(series.frames()).warnings


@pytest.mark.parametrize(("pieces", "unit"), [(1, 1), (2, 1), (1, 1000)], ids=["whole", "split ADC", "FOV in mm"])
def test_spokes_bring_their_trajectory(tmp_path, pieces, unit):
    sequence, angles = pp.Sequence(), 1.94 * (np.arange(6) % 5)
    for angle in angles:
        shot(sequence, direction=(np.cos(angle), np.sin(angle), 0))
    (series,) = read(tmp_path, sequence, np.ones((6 * pieces, 1, 32 // pieces)), fov=unit * FOV, spokes_per_frame=3)
    found = np.concatenate([frame.measurements.trajectory for frame in series.frames()])
    expected = np.column_stack([0.75 * np.sin(angles), np.cos(angles)])[:, None] * (np.arange(32) - 16)[:, None]
    assert (series.shape, series.count) == ((24, 32), 2)
    assert not next(series.frames()).warnings
    np.testing.assert_allclose(found, expected.reshape(-1, 2), atol=0.02)


def test_another_scans_sequence_and_a_kooshball_are_refused(tmp_path):
    sequence = pp.Sequence()
    for direction in np.eye(3):
        shot(sequence, direction=direction)
    with pytest.raises(SblmriError, match=r"scan\.seq: not the sequence of scan\.dat"):
        read(tmp_path, sequence, np.ones((4, 1, 32)))
    with pytest.raises(SblmriError, match="3-D radial"):
        read(tmp_path, sequence, np.ones((3, 1, 32)))
    (tmp_path / "scan.seq").write_text("[VERSION]\nmajor 1\nminor 5\nrevision 1\n\nextension UNHEARD_OF 1\n")
    with pytest.raises(SblmriError, match="features that pypulseq"):
        read_twix(tmp_path / "scan.dat", ReadOptions())


def test_a_sequence_alone_leads_to_its_scan(tmp_path):
    (tmp_path / "gre.seq").write_text("# Pulseq sequence file\n[VERSION]\nmajor 1\n")
    with pytest.raises(SblmriError, match=r"give the scan's \.dat"):
        reconstruct(tmp_path / "gre.seq")


@pytest.mark.parametrize("pieces", [1, 2])
def test_blocks_that_are_played_once_and_adcs_in_pieces(tmp_path, pieces):
    sequence, rng = pp.Sequence(), np.random.default_rng(0)
    shot(sequence, ONCE=1, NOISE=1)
    for y in range(24):
        shot(sequence, y - 12, ONCE=0, NOISE=0)
    shot(sequence, ONCE=2, NOISE=1)
    noise = rng.standard_normal((1, 32))
    played = [noise, *(kspace_of(picture(time=t))[:, y] for t, y in np.ndindex(3, 24)), noise]
    (series,) = read(tmp_path, sequence, [piece for each in played for piece in np.split(each, pieces, axis=1)])
    assert error_of(plain(series), np.array([picture(time=t) for t in range(3)])) < 1e-4


@pytest.mark.parametrize(
    ("angles", "train"),
    [([180], 1), ([120], 4), ([60], 4), ([140, 70, 50, 40], 4), ([90], 1)],
    ids=["spin echo", "turbo", "low angle", "variable", "Hahn"],
)
def test_pulses_of_undefined_use_refocus_at_any_angle(tmp_path, angles, train):
    sequence, gradient = pp.Sequence(), pp.make_trapezoid("x", flat_area=32 / FOV[0], flat_time=1.6e-3)
    adc = pp.make_adc(32, duration=1.6e-3, delay=gradient.rise_time)

    def encode(steps):
        sequence.add_block(pp.make_trapezoid("y", area=steps / FOV[1], duration=1e-3) if steps else pp.make_delay(1e-3))

    for y in range(24):
        if y % train == 0:
            sequence.add_block(pp.make_block_pulse(np.pi / 2, duration=5e-4))
            sequence.add_block(pp.make_trapezoid("x", area=gradient.area / 2, duration=2e-3))
        sequence.add_block(pp.make_block_pulse(np.radians(angles[y % len(angles)]), duration=1e-3))
        encode(y - 12)
        sequence.add_block(gradient, adc)
        encode(12 - y)
    (series,) = read(tmp_path, sequence, kspace_of(picture(edge=10)).swapaxes(0, 1))
    assert error_of(plain(series)[0], picture(edge=10)) < 1e-3
    assert bool(next(series.frames()).warnings) == (min(angles) <= 90)


def test_a_gradient_echo_may_excite_by_more_than_a_right_angle(tmp_path):
    sequence = pp.Sequence()
    for y in range(24):
        shot(sequence, y - 12, pulse=pp.make_block_pulse(np.radians(110), duration=1e-3))
        sequence.add_block(pp.make_trapezoid("x", area=40 / FOV[0]))
    (series,) = read(tmp_path, sequence, kspace_of(picture()).swapaxes(0, 1))
    assert error_of(plain(series)[0], picture()) < 1e-4


def test_a_sequence_serves_the_same_scan_converted_to_mrd(tmp_path):
    sequence = pp.Sequence()
    for y in ORDER:
        shot(sequence, y - 12, echoes=2)
    samples = [kspace_of(picture())[:, y, ::way] for y in ORDER for way in (1, -1)]
    read(tmp_path, sequence, samples)
    path = write_hdf5(tmp_path / "scan.h5", header((100, 100)), [readout(each) for each in samples])
    with pytest.raises(SblmriError, match=r"give the \.seq file as --trajectory"):
        read_mrd(path, ReadOptions())
    found = read_mrd(path, ReadOptions(trajectory=str(tmp_path / "scan.seq")))
    assert [error_of(plain(series)[0], picture()) < 1e-4 for series in found] == [True, True]
