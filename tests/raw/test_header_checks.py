"""Raw files whose headers or counters mislead."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from sblmri import SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import ReadOptions
from sblmri.io import read
from sblmri.io.mrd.header import parse_header
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from sblmri.raw.assembler import Assembler
from sblmri.raw.radial import radial_trajectory
from sblmri.raw.readout import Head, Readout, Role
from sblmri.raw.trajectory import same_paths
from tests.support import vendors
from tests.support.scans import error_of, header, kspace_of, picture, readout, readouts, volume, write_hdf5
from tests.support.vendors import plain

KSPACE, WIDE = kspace_of(picture(), 2), kspace_of(picture(), 2, (24, 64))
PHILIPS = header().replace("Siemens", "Philips")
ECHOES = [picture() * np.exp(-0.3 * echo + 2j * echo * picture(time=2)) for echo in range(3)]


@pytest.fixture
def mrd(tmp_path):
    def opened(xml, lines, **options):
        (tmp_path / "scan.h5").unlink(missing_ok=True)
        return read(write_hdf5(tmp_path / "scan.h5", xml, lines), ReadOptions(**options))

    return opened


@pytest.fixture
def twix(tmp_path):
    return lambda *scans, **options: read(vendors.write_twix(tmp_path / "a.dat", *scans), ReadOptions(**options))


def said(series):
    return " ".join(next(series.frames()).warnings)


def spokes(degrees=111.25, count=40, **fields):
    paths = radial_trajectory(np.radians(degrees) * np.arange(count), 32, 16)
    data = nufft.forward(picture((32, 32), edge=20)[None], paths.reshape(-1, 2)).reshape(count, 1, 32)
    return [readout(each, number, **fields) for number, each in enumerate(data)], paths


@pytest.mark.parametrize("flagged", [range(9, 15), range(24)], ids=["centre", "all"])
def test_siemens_lines_at_another_gain_are_image_lines(mrd, flagged):
    lines = [readout(KSPACE[:, y], y, *["IS_SURFACECOILCORRECTIONSCAN_DATA"] * (y in flagged)) for y in range(24)]
    (series,) = mrd(header(), lines)
    assert error_of(plain(series)[0], picture()) < 1e-5
    assert ("another gain" in said(series)) == (len(flagged) < 24)


@pytest.mark.parametrize("flag", ["IS_SURFACECOILCORRECTIONSCAN_DATA", "IS_NAVIGATION_DATA"])
def test_lines_of_the_matrix_are_never_left_out_in_silence(mrd, flag):
    lines = readouts(KSPACE, [*range(4), *range(10, 24)])
    assert "6 lines of the imaging matrix" in said(mrd(PHILIPS, lines + readouts(KSPACE, range(4, 10), flag))[0])
    assert not said(mrd(PHILIPS, lines + readouts(KSPACE, [5] * 6, flag))[0])


def test_the_gain_factors_of_vd_and_later_are_applied(twix):
    elements = '{ {  { "BC2"  }  { 91.6  }  { 2.0  }  { -0.2  } } {  { "BC"  }  { 99.2  }  { 3.0  }  { } } }'
    config = f'<ParamDouble."dRawDataCorrectionFactorIm"> \n{{\n<Precision> 16\n}}\n}}\n}}\n{elements}\n'
    weaker = WIDE / np.array([2 - 0.2j, 3])[:, None, None]
    lines = vendors.lines(WIDE, [*range(9), *range(15, 24)]) + vendors.lines(weaker, range(9, 15), "RAWDATACORRECTION")
    (series,) = twix(vendors.measurement(vendors.protocol(), lines, Meas=config))
    assert error_of(plain(series)[0], picture()) < 1e-5
    assert not said(series)
    assert "another gain" in said(twix(vendors.measurement(vendors.protocol(), lines))[0])


def test_a_measured_header_gives_its_gain_factors(public_data):
    from sblmri.io.twix.header import TwixParameters

    text = (public_data / "siemens-twix" / "gre.dat").read_text("latin-1")
    np.testing.assert_allclose(TwixParameters({"Config": text}).gains(2), [2.0103 - 0.1931j, 2.0038 + 0.1412j], 1e-4)


@pytest.mark.parametrize("bipolar", [False, True])
@pytest.mark.parametrize("coils", [1, 4])
def test_unflagged_bipolar_echoes_are_turned_round(mrd, bipolar, coils):
    kspace = [kspace_of(image, coils)[..., :: -1 if bipolar and echo == 1 else 1] for echo, image in enumerate(ECHOES)]
    found = mrd(header(), [readout(kspace[echo][:, y], y, contrast=echo) for y in range(24) for echo in range(3)])
    assert max(error_of(plain(series)[0], image) for series, image in zip(found, ECHOES, strict=True)) < 1e-5
    assert ("Echo 2 " in said(found[1])) == bipolar


def test_a_streams_bipolar_echoes_are_turned_round_in_every_frame():
    assembler = Assembler(parse_header(header()), ReadOptions())
    for repetition, echo in np.ndindex(2, 2):
        kspace = kspace_of(ECHOES[echo], 2).astype(np.complex64)
        for y in range(24):
            counters = {"line": y, "contrast": echo, "repetition": repetition}
            head = Head(role=Role.IMAGE, samples=32, coils=2, centre_sample=16, **counters)
            assembler.add(Readout(head, kspace[:, y, :: (-1) ** echo], np.empty((32, 0))))
        frame = assembler.complete(head.key).frame()
        np.testing.assert_allclose(frame.measurements.kspace, kspace, atol=1e-5)
        assert bool(frame.warnings) == ((repetition, echo) == (0, 1))


def test_a_field_of_view_in_metres(mrd):
    (series,) = mrd(header(fov=(0.24, 0.32), encoded_fov=(0.24, 0.32)), readouts(KSPACE))
    assert series.geometry.pixel_spacing_mm == pytest.approx((10, 10))
    assert "taken to be in metres" in said(series)
    (series,) = mrd(header(fov=(0.24, 0.32), encoded_fov=(0.24, 0.32)), readouts(KSPACE), fov_mm=(0.24, 0.32))
    assert (series.geometry.pixel_spacing_mm, said(series)) == (pytest.approx((0.01, 0.01)), "")


@pytest.mark.parametrize("innermost", [False, True], ids=["EPI", "gradient echo"])
def test_echoes_that_only_the_protocol_counts(twix, innermost):
    order = sorted(np.ndindex(3, 24), key=lambda place: place[innermost])
    lines = [vendors.line(kspace_of(ECHOES[echo], 2, (24, 64))[:, y], Lin=y) for echo, y in order]
    text = vendors.protocol(lContrasts=3, **{"alTE[1]": 5000, "alTE[2]": 7500})
    found = twix(vendors.measurement(text, lines))
    assert [series.geometry.echo_time_ms for series in found] == [2.5, 5, 7.5]
    assert max(error_of(plain(series)[0], image) for series, image in zip(found, ECHOES, strict=True)) < 1e-5
    assert "has 3 echoes, but" in said(twix(vendors.measurement(text, vendors.lines(WIDE)))[0])


def test_spokes_under_a_cartesian_header_take_any_stated_increment(mrd):
    lines, paths = spokes(23.5)
    with pytest.raises(AmbiguousFileError, match="passes through the centre") as asked:
        mrd(header((32, 32)), lines)
    assert "golden-angle" in asked.value.choices
    (series,) = mrd(header((32, 32), fov=(64, 64), encoded_fov=(64, 64)), lines, trajectory="angle-23.5")
    np.testing.assert_allclose(next(series.frames()).measurements.trajectory, paths.reshape(-1, 2), atol=1e-4)


def test_a_thin_object_that_looks_like_spokes_may_be_called_cartesian(mrd):
    thin = picture() * (np.arange(24) == 12)[:, None]
    with pytest.raises(AmbiguousFileError, match="--trajectory cartesian"):
        mrd(header(), readouts(kspace_of(thin)))
    assert error_of(plain(mrd(header(), readouts(kspace_of(thin)), trajectory="cartesian")[0])[0], thin) < 1e-5


def test_a_cartesian_volume_that_carries_its_trajectory(mrd):
    kspace, rng = to_kspace(volume()[None], (1, 2, 3)), np.random.default_rng(0)

    def path(z, y):
        return np.column_stack(np.broadcast_arrays(np.arange(32) - 16, y - 12, 7 * (z - 3))) / 42 + 1e-7 * rng.random()

    lines = [readout(kspace[:, z, y], y, trajectory=path(z, y), kspace_encode_step_2=z) for z, y in np.ndindex(6, 24)]
    planes = mrd(header(z=6, trajectory="other"), lines)
    assert error_of(np.stack([plain(plane)[0] for plane in planes], axis=-1), volume()) < 1e-5


def test_the_partitions_of_a_stack_may_differ_by_rounding(mrd):
    paths, rng = spokes(count=9)[1], np.random.default_rng(0)
    lines = [
        readout(np.ones((1, 32)), n, trajectory=paths[n] * (1 + 1e-6 * rng.random()), kspace_encode_step_2=z)
        for z, n in np.ndindex(4, 9)
    ]
    planes = mrd(header((32, 32), z=4, trajectory="radial"), lines)
    assert (len(planes), len(next(planes[2].frames()).measurements.trajectory), said(planes[2])) == (4, 9 * 32, "")


@given(st.lists(st.integers(0, 5), min_size=1, max_size=20), st.floats(1e-3, 1e3))
def test_paths_are_the_same_within_rounding_and_no_further(chosen, scale):
    paths, rng = radial_trajectory(0.01 * np.arange(6), 8, 4) * scale, np.random.default_rng(0)
    numbers = same_paths([paths[n] + 1e-6 * scale * rng.standard_normal((8, 2)) for n in chosen])
    assert numbers == [list(dict.fromkeys(chosen)).index(n) for n in chosen]


def test_a_scan_that_holds_no_image_is_told_so(mrd, twix):
    decay = np.exp(-np.arange(512) / 50)[None]
    with pytest.raises(SblmriError, match="holds no image"):
        mrd(header(), [readout(decay, average=n) for n in range(3)])
    with pytest.raises(SblmriError, match="holds no image"):
        twix(vendors.measurement(vendors.protocol(), [vendors.line(decay)]))
    spectrum = vendors.measurement(vendors.protocol(tSequenceFileName='"%SiemensSeq%\\svs_se"'), [vendors.line(decay)])
    with pytest.raises(AmbiguousFileError, match="a spectroscopy scan") as asked:
        twix(spectrum, vendors.measurement(vendors.protocol(), vendors.lines(WIDE)), spectrum)
    assert asked.value.choices == ("2",)


@pytest.mark.parametrize("order", ["echoes", "bipolar", "slices", "one after another"])
def test_a_line_counter_that_only_counts_readouts_needs_the_sequence(twix, order):
    images = [picture((64, 32), time=3 * n * (order == "slices")) * 0.8**n * 1j**n for n in range(3)]
    kspace = np.array(
        [kspace_of(image, 2)[..., :: (-1) ** (n * (order == "bipolar"))] for n, image in enumerate(images)]
    )
    rows = kspace.transpose((0, 2, 1, 3) if order == "one after another" else (2, 0, 1, 3)).reshape(-1, 2, 32)
    text = vendors.protocol(tSequenceFileName='"%CustomerSeq%\\pulseq"')
    with pytest.raises(AmbiguousFileError, match=r"beside it as a\.seq"):
        twix(vendors.measurement(text, [vendors.line(row, Lin=number) for number, row in enumerate(rows)]))


@pytest.mark.parametrize(("method", "phases"), [(1, None), (8, 4)], ids=["not gated", "retrospective"])
def test_twix_readouts_bring_their_times_and_gating(twix, method, phases):
    lines = []
    for beat, phase, view in np.ndindex(6, 5, 4):
        since, y = 80 * phase + 20 * view + 1, 4 * beat + view
        lines.append(
            vendors.line(WIDE[:, y], Lin=y, Phs=phase, Seg=beat) | {"stamps": (4000 + 400 * beat + since, since)}
        )
    gating = {"lMethod1": method, "lSignal1": 2, "lRetroGatedImages": 4}
    text = vendors.protocol(**{f"sPhysioImaging__{name}": value for name, value in gating.items()})
    (series,) = twix(vendors.measurement(text, lines))
    assert (series.count, series.cycle.closed, series.cycle.rr_seconds) == (phases or 5, bool(phases), pytest.approx(1))
    triggers = [frame.stamp.trigger_seconds for frame in series.frames()]
    np.testing.assert_allclose(np.diff(triggers), 0.25 if phases else 0.2)


@pytest.mark.parametrize("name", ["radial-heart-kspace/*.mat", "spiral-20ch-kspace/*.mat"])
def test_measured_spokes_and_spirals_do_not_pass_for_lines(mrd, public_data, name):
    arrays = scipy.io.loadmat(next(public_data.glob(name)))
    kspace = arrays.get("rawdata", arrays.get("dat")).T
    with pytest.raises(AmbiguousFileError, match="passes through the centre"):
        mrd(header(kspace.shape[1:]), readouts(kspace))
