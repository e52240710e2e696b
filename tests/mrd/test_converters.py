"""MRD as converters write it."""

import numpy as np
import pytest

from sblmri import SblmriError
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from sblmri.operators import nufft
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.raw import radial
from sblmri.raw.epi import ramp_positions
from tests.support.scans import (
    SHAPE,
    error_of,
    header,
    kspace_of,
    parallel_imaging,
    picture,
    readout,
    readouts,
    solved,
    write_hdf5,
)
from tests.support.vendors import plain

KSPACE = kspace_of(picture(), 4)
CALIBRATION = "IS_PARALLEL_CALIBRATION"
SQUARE = (24, 24)


@pytest.fixture
def read(tmp_path):
    def read(xml, lines, **options):
        (tmp_path / "scan.h5").unlink(missing_ok=True)
        return read_mrd(write_hdf5(tmp_path / "scan.h5", xml, lines), ReadOptions(**options))

    return read


def warnings_of(series):
    return " ".join(text for frame in series.frames() for text in frame.warnings)


def test_a_measured_grappa_scan_is_unfolded_and_the_right_way_up(public_data):
    (series,) = read_mrd(next((public_data / "siemens-mrd-grappa").glob("*.h5")), ReadOptions())
    (image,) = solved(series)
    assert (image.shape, warnings_of(series)) == ((144, 192), "")
    assert image[np.r_[:15, 115:144]].max() < 0.1 * np.median(image[40:80, 30:80]), "no alias beside the bottles"
    assert series.geometry.edge_letters()["bottom"] == "A", "where a bottle's air bubble lies"


@pytest.mark.parametrize("partition", [0, 1])
def test_an_encoded_depth_of_two_with_one_partition_is_a_slice(reconstruct, partition):
    xml = header(z=2, kspace_encoding_step_2=0).replace("<z>2</z>", "<z>1</z>").replace("<z>1</z>", "<z>2</z>", 1)
    ((image,),) = reconstruct(xml, readouts(KSPACE, kspace_encode_step_2=partition))
    assert error_of(image, picture()) < 0.02


@pytest.mark.parametrize("mode", ["separate", "other"])
@pytest.mark.parametrize("rows", [range(8, 16), range(3, 21)])
def test_a_reference_scan_may_count_its_lines_from_zero(read, mode, rows):
    lines = readouts(KSPACE[:, rows], None, CALIBRATION) + readouts(KSPACE, range(0, 24, 2))
    (series,) = read(header(extra=parallel_imaging(mode)), lines)
    (frame,) = series.frames()
    np.testing.assert_allclose(frame.measurements.calibration[:, rows], KSPACE[:, rows], atol=1e-5)
    assert (len(frame.measurements.lines), frame.warnings) == (12, ())
    (estimated,) = read(header(extra=parallel_imaging(mode)), lines, estimate_maps=True)
    assert next(estimated.frames()).measurements.calibration is None


@pytest.mark.parametrize(
    ("mode", "reference", "named"),
    [
        ("separate", readouts(KSPACE, range(11, 14), CALIBRATION), "does not cover the centre"),
        ("other", readouts(KSPACE, range(6, 18), CALIBRATION, repetition=5), "after the last frame"),
        ("other", readouts(KSPACE, range(6, 18), CALIBRATION, slice=3), "its slice has no image lines"),
        ("separate", readouts(0 * KSPACE, range(6, 18), CALIBRATION), "only zeros"),
        ("separate", readouts(KSPACE, range(6, 18), CALIBRATION, slice=3), "none came"),
    ],
)
def test_no_calibration_scan_is_dropped_in_silence(read, mode, reference, named):
    (series,) = read(header(extra=parallel_imaging(mode)), reference + readouts(KSPACE, range(0, 24, 2)))
    assert named in warnings_of(series)


def test_integrated_lines_of_each_set_join_their_own_frames(read):
    lines = []
    for t, number in np.ndindex(2, 2):
        lines += readouts(KSPACE, range(0, 24, 2), repetition=t, set=number)
        lines += readouts(KSPACE, range(9, 16, 2), CALIBRATION, repetition=t, set=number)
    for series in read(header(), lines):
        assert [(len(frame.measurements.lines), frame.warnings) for frame in series.frames()] == [(16, ())] * 2


def test_skipped_lines_that_are_written_as_zeros_are_not_measurements(read):
    kspace = KSPACE[..., 8:] * (np.arange(24) % 2 == 0)[:, None]
    (flat,) = read(header(), readouts(kspace, center_sample=8))
    assert next(flat.frames()).measurements.lines.tolist() == list(range(0, 24, 2))
    slab = [each for z in range(3) for each in readouts(kspace, center_sample=8, kspace_encode_step_2=z)]
    frame = next(read(header(z=3, kspace_encoding_step_2=(0, 2, 1)), slab)[16].frames())
    assert frame.measurements.mask.sum() == 3 * 12


def test_sense_on_a_reduced_field_of_view_is_reported(read):
    assert "50% of the image's" in warnings_of(read(header(SHAPE, (12, 32)), readouts(KSPACE[:, ::2]))[0])


def test_a_centre_that_the_echo_contradicts_is_reported(read):
    (series,) = read(header(lines=(0, 17, 12)), readouts(KSPACE[:, 6:]))
    assert "at line 12, but the echo peaks at line 6" in warnings_of(series)
    (series,) = read(header(), readouts(KSPACE[..., 8:]))
    assert "at sample 12, but the echo peaks at sample 8" in warnings_of(series)
    spiked = KSPACE.copy()
    spiked[:, 2, 5] = 1e3
    assert not warnings_of(read(header(), readouts(spiked))[0])


@pytest.mark.parametrize(("in_header", "in_readouts"), [(12, 6), (7, 6), (6, 12)])
def test_the_centre_line_that_siemens_readouts_carry_wins_unless_the_echo_objects(read, in_header, in_readouts):
    lines = readouts(KSPACE[:, 6:])
    for line in lines:
        line.idx.user[5] = in_readouts
    (frame,) = read(header(lines=(0, 17, in_header)), lines)[0].frames()
    assert (frame.measurements.lines.tolist(), frame.warnings) == (list(range(6, 24)), ())


def test_a_promised_calibration_scan_is_not_missed_without_acceleration(read):
    assert not warnings_of(read(header(extra=parallel_imaging("separate", 1)), readouts(KSPACE, range(4, 24)))[0])


def test_repeats_that_no_counter_tells_apart_are_reported(read):
    assert "3 times over" in warnings_of(read(header(), readouts(KSPACE) * 3)[0])
    assert not warnings_of(read(header(), readouts(KSPACE) + readouts(KSPACE, average=1))[0])


def test_a_stated_noise_level_follows_the_samples_scale(read):
    (series,) = read(header((12, 16), SHAPE, fov=(48, 96)), readouts(np.ones((1, *SHAPE))))
    assert series.settings({"noise_std": 1}).noise_std == next(series.frames()).measurements.kspace[0, 0, 0] == 0.5


def spokes(angles, counters):
    paths = radial.radial_trajectory(np.asarray(angles), 48, 24) / 2
    samples = nufft.forward(picture(SQUARE, edge=20)[None], paths.reshape(-1, 2)).reshape(1, -1, 48)
    return paths, [readout(samples[:, n], int(counter)) for n, counter in enumerate(counters)]


@pytest.mark.parametrize(
    ("name", "angles", "counters"),
    [
        ("golden-angle", np.radians(111.24612) * np.arange(10), np.arange(10) % 3),
        ("tiny-golden-7", np.radians(23.62814) * np.arange(10), np.zeros(10)),
        ("radial-180", np.pi / 5 * np.array([0, 2, 4, 1, 3] * 2), [0, 2, 4, 1, 3] * 2),
        ("radial-360", 2 * np.pi / 5 * np.arange(10), np.zeros(10)),
    ],
)
@pytest.mark.parametrize("encoded", [SQUARE, (10, 48)], ids=["pixels", "spokes and samples"])
def test_a_named_trajectory_and_counted_spokes(read, name, angles, counters, encoded):
    paths, lines = spokes(angles, counters)
    xml = header(SQUARE, encoded, fov=(200, 200), encoded_fov=(200, 200 * encoded[1] / 24), trajectory="radial")
    (series,) = read(xml, lines, trajectory=name, spokes_per_frame=5)
    found = [frame.measurements.trajectory for frame in series.frames()]
    np.testing.assert_allclose(found, paths.reshape(2, -1, 2), atol=1e-3)


def test_spokes_without_a_trajectory_give_their_images(reconstruct):
    xml = header(SQUARE, fov=(200, 200), encoded_fov=(200, 200), trajectory="radial")
    lines = spokes(radial.spoke_angles("golden-angle", 68, 0), range(68))[1]
    (images,) = reconstruct(xml, lines, trajectory="golden-angle", spokes_per_frame=34)
    assert [error_of(image, picture(SQUARE, edge=20)) < 0.06 for image in images] == [True, True]


def test_a_trajectory_from_a_file_in_cycles_per_metre(read, tmp_path):
    paths, lines = spokes(np.pi / 5 * np.array([3, 1, 4, 0, 2]), [3, 1, 4, 0, 2])
    np.save(tmp_path / "k.npy", paths[np.argsort([3, 1, 4, 0, 2])] / 0.2)
    xml = header(SQUARE, fov=(0, 0), encoded_fov=(0, 0), trajectory="spiral")
    with pytest.raises(SblmriError, match="settle it with --fov-mm"):
        read(xml, lines, trajectory=str(tmp_path / "k.npy"))
    (series,) = read(xml, lines, trajectory=str(tmp_path / "k.npy"), fov_mm=(200, 200))
    np.testing.assert_allclose(next(series.frames()).measurements.trajectory, paths.reshape(-1, 2), atol=1e-4)


@pytest.mark.parametrize("option", ["spokes_per_frame", "oversampling", "gradient_delay"])
def test_an_option_that_would_do_nothing_is_refused(reconstruct, option):
    with pytest.raises(SblmriError, match=f"{option.replace('_', '.')}: expected a radial"):
        reconstruct(header(), readouts(KSPACE), **{option: 2})


@pytest.mark.parametrize("reconstruct", ["stream"], indirect=True)
def test_a_streams_error_names_the_setting_and_no_flag(reconstruct):
    with pytest.raises(SblmriError, match=r"^ERROR spokes_per_frame: expected a number"):
        reconstruct(header(), readouts(KSPACE), spokes_per_frame=0)


def epi_scan(navigators=True, delays=(0.4,), later=0, image=None):
    """Ramp sampling 30 mm off centre, with a gradient delay and an eddy current, as Siemens' EPI stylesheet has it.

    Each coil has one of the `delays`, and the image lines have `later` more.
    """
    times = {
        "rampUpTime": 100,
        "flatTopTime": 150,
        "rampDownTime": 100,
        "acqDelayTime": 15,
        "dwellTime": 5,
        "numSamples": 64,
    }
    values = "".join(
        f"<userParameterLong><name>{k}</name><value>{v}</value></userParameterLong>" for k, v in times.items()
    )
    xml = header(
        trajectory="epi",
        extra=f"<trajectoryDescription><identifier>ConventionalEPI</identifier>{values}</trajectoryDescription>",
    )
    t = 15 + 5 * (np.arange(64) + 0.5) - 175
    k = 64 * np.sign(t) * (abs(t) - np.maximum(abs(t) - 75, 0) ** 2 / 200) / 247.75
    np.testing.assert_allclose(ramp_positions(100, 150, 100, 15, 320, 64), k, atol=1e-3)
    hybrid, x = to_image(to_kspace(picture() if image is None else image), (-1,)), np.arange(32) - 16
    place = {"position": (30, 0, 0), "read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}

    def measured(y, sign, *flags):
        shifted = np.exp(2j * np.pi * 30 / 192 * sign * (t / 5 * 320 / 247.75 - k))
        positions = sign * (k + np.add(delays, 0 if flags else later)[:, None, None])
        data = hybrid[y] @ np.exp(-2j * np.pi * x[:, None] * positions / 64 + 0.3j * sign) / 8 * shifted
        return readout(data / len(delays) ** 0.5, y, *flags, *["IS_REVERSE"] * (sign < 0), **place)

    before = [measured(12, sign, "IS_PHASECORR_DATA", "IS_RTFEEDBACK_DATA") for sign in (-1, 1, -1)]
    return xml, before * navigators + [measured(y, (-1) ** y) for y in range(24)]


def test_epi_is_regridded_and_loses_its_ghost(reconstruct):
    ((image,),) = reconstruct(*epi_scan())
    assert error_of(image, picture()) < 0.02


def test_each_coil_has_its_own_ghost_and_later_echoes_correct_the_first(read):
    assert error_of(plain(read(*epi_scan(delays=(0.1, 0.6), later=0.1))[0])[0], picture()) < 0.01


def test_an_object_that_leaves_no_air_keeps_the_measured_correction(read):
    image = (0.5 + picture(edge=10)) * np.exp(1j * np.sin(np.arange(24) * np.pi / 12))[:, None]
    image = image * np.exp(-((np.arange(-16, 16) / 12) ** 8))
    assert error_of(plain(read(*epi_scan(image=image))[0])[0], image) < 0.01


def test_an_interpolated_scan_is_solved_on_its_acquired_matrix(read):
    xml = header((48, 64), (30, 64), fov=(48, 96))
    (series,) = read(xml, readouts(kspace_of(picture(edge=20), 1, (30, 64))))
    assert (series.shape, series.interpolated, series.crop) == ((30, 32), (60, 64), (48, 64))
    assert series.geometry.pixel_spacing_mm == (2, 3)
    assert error_of(plain(series)[0], picture((48, 64), edge=20)) < 0.01


def test_seventy_two_coils(reconstruct):
    ((image,),) = reconstruct(header(SHAPE), readouts(kspace_of(picture(), 72)))
    assert error_of(image, picture()) < 0.02
