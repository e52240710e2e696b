"""Siemens raw files: measured ones, and ones made in code."""

import numpy as np
import pytest
import twixtools

from sblmri import SblmriError
from sblmri.data.scan import Scan
from sblmri.data.series import ReadOptions
from sblmri.io.twix.file import is_twix, read_twix
from sblmri.operators.fourier import to_image, to_kspace
from tests.support.mrd_fuzzing import damaged_bytes
from tests.support.scans import PATIENT, SHAPE, error_of, kspace_of, picture, solved, volume
from tests.support.vendors import line, lines, measurement, plain, protocol, write_twix

KSPACE = kspace_of(picture(), 2, (24, 64))


def read(path, **options):
    return read_twix(path, ReadOptions(**options))


def test_a_measured_gradient_echo_equals_a_plain_reconstruction(public_data):
    path = public_data / "siemens-twix" / "gre.dat"
    (scan,) = twixtools.read_twix(str(path), verbose=False, parse_pmu=False, parse_geometry=False)
    expected = np.linalg.norm(to_image(np.stack([block.data for block in scan["mdb"]], axis=1)), axis=0)[:, 80:240]
    (series,) = read(path)
    assert error_of(plain(series)[0], expected) < 1e-5
    inside = expected > 0.5 * np.percentile(expected, 90)
    assert error_of(solved(series)[0][inside], expected[inside]) < 0.07, "the solver removes the noise, and no more"
    geometry = series.geometry
    assert (geometry.pixel_spacing_mm, geometry.slice_thickness_mm, geometry.echo_time_ms) == ((1.25, 1.25), 4, 3)
    np.testing.assert_allclose(geometry.position_mm, (-2.59, 53.92, -54), atol=0.01)
    air, water = expected[151:154, 55:65].mean(), expected[9:12, 75:85].mean()
    assert air < water / 3, "the phantom's air bubble lies in the last rows"
    assert geometry.edge_letters()["bottom"] == "A", "and air rises"


def test_a_measured_epi_loses_its_ghost_and_matches_the_gradient_echo(public_data):
    (epi,), (gre,) = (read(public_data / "siemens-twix" / name) for name in ("epi.dat", "gre.dat"))
    image, reference = plain(epi)[0], plain(gre)[0].reshape(80, 2, 80, 2).mean(axis=(1, 3))
    assert not next(epi.frames()).warnings
    corners = np.concatenate(
        [image[rows, columns] for rows in (np.s_[:6], np.s_[-6:]) for columns in (np.s_[4:14], np.s_[-14:-4])]
    )
    assert corners.mean() < 0.04 * np.median(image[30:60, 20:60]), "noise alone gives 0.031"
    widths = [(each[44:48].mean(axis=0) > each[44:48].mean() / 2).sum() for each in (image, reference)]
    assert abs(widths[0] - widths[1]) <= 1, "without regridding, the phantom is wider than the field of view"
    assert np.corrcoef(image.ravel(), reference.ravel())[0, 1] > 0.85


@pytest.mark.parametrize("vb", [False, True], ids=["VD to XA", "VB"])
def test_counters_flags_and_geometry(tmp_path, vb):
    readouts = [line(1e3 + KSPACE[:, 3], flag) for flag in ("RTFEEDBACK", "PHASCOR", "RETRO_DUMMYSCAN")]
    for t, number in np.ndindex(2, 2):
        kspace = kspace_of(picture(time=t + 2 * number), 2, (24, 64))
        readouts += lines(kspace, Rep=t, Sli=number, position=(1, 2, 10 * number))
    data = measurement(protocol(), readouts, vb)
    path = tmp_path / "Messung ü.DAT"
    path.write_bytes(data) if vb else write_twix(path, data)
    assert is_twix(path)
    first, second = read(path)
    for number, series in enumerate((first, second)):
        assert max(error_of(image, picture(time=t + 2 * number)) for t, image in enumerate(plain(series))) < 1e-5
    assert (second.geometry.position_mm, second.geometry.frame_seconds) == ((1, 2, 10), pytest.approx(0.12))
    assert first.geometry.edge_letters() == {"left": "R", "right": "L", "top": "P", "bottom": "A"}
    assert list(Scan([first, second])) == [second, first]
    assert PATIENT not in repr(first)


def test_the_noise_scan_comes_from_the_adjustment_with_the_same_channels(tmp_path):
    noise = np.random.default_rng(0).standard_normal((2, 500, 2)) @ [1, 1j] * [[1], [9]]
    scans = [line(noise, "NOISEADJSCAN"), line(noise[:, :300], "NOISEADJSCAN", first_channel=20), *lines(5 * KSPACE)]
    path = write_twix(tmp_path / "a.dat", measurement(protocol(), scans), measurement(protocol(), lines(KSPACE)))
    assert all(fact in read(path)[0].understood for fact in ("measurement 2 of 2", "pre-whitened from 500 noise"))
    with pytest.raises(SblmriError, match="a measurement, from 1 to 2"):
        read(path, variable="3")


def test_lines_at_another_gain_are_corrected_or_else_reported(tmp_path):
    weaker = KSPACE / np.array([-8 + 4j, 7])[:, None, None]
    readouts = lines(KSPACE, [*range(9), *range(15, 24)]) + lines(weaker, range(9, 15), "RAWDATACORRECTION")
    factors = '<ParamArray."axRawDataCorrectionFactor">\n{\n{ {  { -8.0  }  { 4.0  } } {  { 7.0  }  { } } }\n}'
    (path := tmp_path / "a.dat").write_bytes(measurement(protocol(), readouts, vb=True, Meas=factors))
    assert error_of(plain(read(path)[0])[0], picture()) < 1e-5
    path.write_bytes(measurement(protocol(), readouts, vb=True))
    assert "another gain" in next(read(path)[0].frames()).warnings[0]


@pytest.mark.parametrize("first", [0, 1, 6])
def test_a_separate_reference_scan_rides_on_the_first_frame(tmp_path, first):
    reference = [line(KSPACE[:, 6 + y], "PATREFSCAN", Lin=first + y, centre=first + 6) for y in range(12)]
    text = protocol(sPat__ucRefScanMode=4, sPat__lAccelFactPE=2)
    (series,) = read(write_twix(tmp_path / "a.dat", measurement(text, reference + lines(KSPACE, range(0, 24, 2)))))
    (frame,) = series.frames()
    assert (list(frame.measurements.lines), frame.warnings) == (list(range(0, 24, 2)), ())
    np.testing.assert_allclose(frame.measurements.calibration[:, 6:18], kspace_of(picture(), 2)[:, 6:18], atol=1e-5)


def test_free_counters_that_tell_images_apart_become_sets(tmp_path):
    path = write_twix(tmp_path / "a.dat", measurement(protocol(), lines(KSPACE) + lines(-KSPACE, Idb=1)))
    assert [(series.set, error_of(plain(series)[0], picture()) < 1e-5) for series in read(path)] == [
        (0, True),
        (1, True),
    ]


def test_a_free_counter_that_follows_the_repetition_leaves_one_series(tmp_path):
    path = write_twix(tmp_path / "a.dat", measurement(protocol(), lines(KSPACE) + lines(KSPACE, Rep=1, Ida=1)))
    assert [series.count for series in read(path)] == [2]


def test_a_volume_with_slice_oversampling(tmp_path):
    truth = volume()
    kspace = to_kspace(np.pad(truth, ((1, 1), (0, 0), (16, 16)))[None], (1, 2, 3))
    text = protocol(
        sKSpace__ucDimension=4,
        sKSpace__lPartitions=8,
        sKSpace__lImagesPerSlab=6,
        sKSpace__dSliceOversamplingForDialog=1 / 3,
    )
    readouts = [each for z in range(8) for each in lines(kspace[:, z], Par=z)]
    planes = read(write_twix(tmp_path / "a.dat", measurement(text, readouts)))
    assert error_of(np.stack([plain(plane)[0] for plane in planes], axis=-1), truth) < 1e-5
    assert planes[0].geometry.pixel_spacing_mm == pytest.approx((8 / 6, 2))


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ({"sSliceAcceleration__lMultiBandFactor": 2}, "multi-slice"),
        ({"sKSpace__ucTrajectory": 2}, "--trajectory radial"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, more, named):
    with pytest.raises(SblmriError, match=named):
        read(write_twix(tmp_path / "a.dat", measurement(protocol(**more), lines(KSPACE))))


def test_a_cut_file_is_refused_and_a_stopped_scan_is_marked(tmp_path):
    path = write_twix(tmp_path / "cut.dat", measurement(protocol(), lines(KSPACE)))
    for data in (path.read_bytes(), measurement(protocol(), lines(KSPACE), vb=True)):
        for share in (0.01, 0.5, 0.99):
            path.write_bytes(data[: int(share * len(data))])
            with pytest.raises(SblmriError, match=r"^cut\.dat: truncated"):
                read(path)
    (series,) = read(write_twix(path, measurement(protocol(), lines(KSPACE, range(20)), ended=False)))
    assert "stopped or cut short" in next(series.frames()).warnings[0]


def test_damage_gives_frames_or_a_plain_refusal(tmp_path):
    path, refused = tmp_path / "damaged.dat", 0
    whole = measurement(protocol((4, 2)), lines(np.ones((2, 4, 4))), vb=True)
    for seed in range(150):
        path.write_bytes(damaged_bytes(whole, seed))
        try:
            assert all(len(list(series.frames())) == series.count for series in read(path))
        except SblmriError as error:
            refused += PATIENT[:5] not in str(error)
    assert 15 < refused < 145


@pytest.mark.parametrize("numbered", [True, False])
def test_a_pulseq_scan_without_its_sequence(tmp_path, numbered):
    """With counters, the protocol may be any placeholder. Without them it must at least count the lines."""
    text = protocol((100, 100) if numbered else SHAPE, tSequenceFileName='"%CustomerSeq%\\pulseq"')
    kspace = kspace_of(picture(), 2) if numbered else KSPACE
    readouts = [line(kspace[:, y], Lin=y * numbered) for y in range(24)]
    (series,) = read(write_twix(tmp_path / "a.dat", measurement(text, readouts)))
    assert error_of(plain(series)[0], picture()) < 1e-5
    assert bool(next(series.frames()).warnings) != numbered
    assert (series.geometry.pixel_spacing_mm, series.geometry.orientation) == (None if numbered else (2, 2), None)


@pytest.mark.parametrize("order", [np.argsort(abs(np.arange(24) - 12)), np.arange(24).repeat(2), [12] * 24])
def test_unnumbered_readouts_in_no_plain_order_need_the_sequence(tmp_path, order):
    with pytest.raises(SblmriError, match=r"beside it as a\.seq"):
        read(write_twix(tmp_path / "a.dat", measurement(protocol(), [line(KSPACE[:, y]) for y in order])))
