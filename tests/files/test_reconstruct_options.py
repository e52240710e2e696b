"""What `reconstruct` makes beyond images, in the library and in the command."""

import base64
import csv
import inspect
import io
import pydoc
import re
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from sblmri import InvalidInputError, Settings, nmse, parse_frame, reconstruct
from sblmri.data.file_errors import FileError
from sblmri.data.identity import Identity
from sblmri.data.series import MeasuredSeries, ReadOptions
from sblmri.io.arrays.off_resonance import with_off_resonance
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from sblmri.reconstruction import notebook
from sblmri.reconstruction.collecting import study_of
from sblmri.reconstruction.figures import Figures, energy, pooled, warning_lines
from sblmri.simulation.undersampling import coil_maps
from sblmri_service.cli.main import app
from tests.support import scans
from tests.support.files import coil_kspace, scene

IMAGES = scene(3, (32, 24))
KSPACE, MAPS = coil_kspace(IMAGES, 2)


def moving_scan(path):
    """Four frames of 60 ms, with an ECG. The slice is 40 mm higher in the last two."""
    lines = []
    for t in range(4):
        place = {
            "position": (0, 0, 40 * (t > 1)),
            "read_dir": (1, 0, 0),
            "phase_dir": (0, 1, 0),
            "slice_dir": (0, 0, 1),
        }
        lines += scans.readouts(scans.kspace_of(scans.picture(time=t), 2), repetition=t, **place)
    for number, line in enumerate(lines):
        line.acquisition_time_stamp, line.physiology_time_stamp[0] = 4000 + number, 40 + number
    return scans.write_hdf5(path, scans.header(repetition=3), lines)


@pytest.mark.parametrize("refine", [False, True])
def test_each_frame_s_time_and_place_reach_the_result(refine, tmp_path):
    result = reconstruct(moving_scan(tmp_path / "a.h5"), refine=refine)
    middles = 0.06 * np.arange(4) + 0.03
    assert result.time_seconds == pytest.approx(10 + middles, abs=0.003)
    assert result.trigger_seconds == pytest.approx(0.1 + middles, abs=0.003)
    assert [geometry.position_mm[2] for geometry in result.geometries] == [0, 0, 40, 40]
    assert next(iter(result.scan)).geometries == result.geometries
    assert [path.name for path in result.save(tmp_path / "b.nii")] == ["b.nii", "b-move1.nii"]


def test_a_scan_without_times_has_none():
    result = reconstruct(KSPACE[:1], refine=False)
    assert (result.time_seconds, result.trigger_seconds, result.draws, result.cycle) == (None,) * 4


def test_the_command_files_dicom_under_the_patient_only_when_asked(sblmri):
    moving_scan("a.h5")
    sblmri("reconstruct", "a.h5", "-o", "plain", "--csv", "frames.csv")
    assert "new study" in sblmri("reconstruct", "a.h5", "-o", "kept", "--keep-identity", "--refine").err
    reconstruct("a.h5", keep_identity=True, refine=False).save("saved")
    found = [pydicom.dcmread(f"{folder}/sblmri-000004.dcm") for folder in ("plain", "kept", "saved")]
    assert [(file.PatientName, file.SeriesDescription.split(",")[0]) for file in found] == [
        ("", "sblmri live"),
        (scans.PATIENT, "sblmri refined"),
        (scans.PATIENT, "sblmri live"),
    ]
    last = list(csv.DictReader(Path("frames.csv").read_text().splitlines()))[-1]
    assert float(last["position_mm_z"]) == 40 and float(last["estimated_nmse"]) > 0
    assert found[0].TriggerTime == pytest.approx(1000 * float(last["trigger_seconds"]))


def test_a_file_that_a_move_calls_for_never_replaces_the_input(sblmri):
    moving_scan("scan.h5")
    Path("a-move1.nii").symlink_to("scan.h5")
    with pytest.raises(FileError, match="would replace the input"):
        app(["reconstruct", "scan.h5", "-o", "a.nii"], standalone_mode=False)
    assert sorted(path.name for path in Path().iterdir()) == ["a-move1.nii", "scan.h5"]


def test_the_series_of_two_patients_are_never_filed_under_one():
    def series(**identity):
        return MeasuredSeries(
            shape=(1, 1),
            count=1,
            understood="",
            operator="cartesian",
            frames=list,
            identity=Identity.checked(**identity),
        )

    study, _ = study_of([series(PatientID="1", ProtocolName=name) for name in "ab"], "live", True)
    assert study.identity == Identity.checked(PatientID="1")
    with pytest.raises(InvalidInputError, match="one patient"):
        study_of([series(PatientID=name) for name in "12"], "live", True)


def test_a_volume_s_air_raises_no_warning_and_does_not_swamp_its_estimate(sblmri):
    rng, (z, y, x) = np.random.default_rng(0), np.mgrid[-1:1:32j, -1:1:32j, -1:1:10j]
    volume = ((z / 0.8) ** 2 + (y / 0.7) ** 2 + (x / 0.4) ** 2 < 1) * (0.6 + 0.4 * (np.hypot(z - 0.2, y) < 0.3))
    kspace = to_kspace(volume * coil_maps((32, 32), 4)[..., None], (1, 2, 3))
    kspace += 0.015 * rng.standard_normal((*kspace.shape, 2)).view(complex)[..., 0]
    np.savez("a.npz", kspace=kspace[None], mask=((rng.random((32, 32)) < 0.5) | (np.hypot(z, y)[..., 0] < 0.4))[None])
    run, result = sblmri("reconstruct", "a.npz", "-o", "a.npy"), reconstruct("a.npz", refine=False)
    assert run.err == "" and result.warnings == ()
    estimated = float(re.search(r"whole volume: first frame: NMSE (\S+) dB estimated", run.out)[1])
    assert estimated == pytest.approx(10 * np.log10(result.estimated_nmse[0]), abs=0.06)
    assert estimated == pytest.approx(10 * np.log10(nmse(abs(result.images[0]), volume)), abs=3)


def planes(count, plane_of="x"):
    common = {"shape": (1, 1), "count": 1, "understood": "", "operator": "cartesian", "frames": list}
    return [MeasuredSeries(slice=n, label=str(n), plane_of=plane_of, **common) for n in range(count)]


def test_a_bad_plane_of_a_volume_and_a_slice_of_air_are_still_warned_of():
    good, bad, air = (
        [Figures(estimated_nmse=error, energy=signal, warnings=warnings)]
        for error, signal, warnings in ((0.01, 1, ()), (0.2, 1, ("bad",)), (0.5, 0.01, ("air",)))
    )
    assert warning_lines(planes(3), [good, bad, air]) == ["1: frame 0: bad"]
    assert warning_lines(planes(2), [air, air]) == ["0: frame 0 and 1 more: air"]
    assert warning_lines(planes(2, None), [good, air]) == ["1: frame 0: air"]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 1e-3, 1, 50]), min_size=1, max_size=5).filter(any))
def test_the_pooled_error_of_planes_is_that_of_their_volume(brightness):
    truth = np.multiply.outer(brightness, IMAGES[0])
    images = truth + np.random.default_rng(0).normal(size=truth.shape)
    figures = [
        Figures(nmse(image, true), energy=energy(image), reference_energy=energy(true))
        for image, true in zip(images, truth, strict=True)
    ]
    assert pooled(figures).nmse == pytest.approx(nmse(images, truth))


POINTS = nufft.golden_angle_radial((16, 16), 3)
ONE_READOUT = np.linspace(0.001, 0.004, len(POINTS) // 3)
TIMES = np.tile(ONE_READOUT, 3)
FIELD = np.arange(256.0).reshape(16, 16)


def spokes(**changes):
    frame = parse_frame(Settings((16, 16), "noncartesian"), {"kspace": np.ones(len(POINTS)), "trajectory": POINTS})
    series = MeasuredSeries(shape=(16, 16), count=2, understood="", operator="noncartesian", frames=lambda: [frame] * 2)
    return replace(series, **changes)


def test_sample_times_and_a_field_map_go_onto_the_frames_in_every_form(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"t": np.array([TIMES, 2 * TIMES]).T, "field_map": np.dstack([-FIELD, FIELD])})
    for times, second, field in (
        (TIMES, TIMES, [-FIELD, FIELD]),
        (ONE_READOUT, TIMES, [-FIELD, FIELD]),
        ([TIMES, 2 * TIMES], 2 * TIMES, [-FIELD, FIELD]),
        (f"{tmp_path}/a.mat:t", 2 * TIMES, tmp_path / "a.mat"),
    ):
        first, last = (
            frame.measurements for frame in with_off_resonance([spokes(), spokes(slice=1)], times, field)[1].frames()
        )
        assert first.sample_times == pytest.approx(TIMES) and last.sample_times == pytest.approx(second)
        assert np.array_equal(first.field_map, FIELD)


def test_a_field_map_of_the_finished_image_lands_on_the_pixels_that_are_solved():
    for changes, given_map, middle in (
        ({"crop": (8, 16)}, FIELD[4:12], np.s_[4:12]),
        ({"interpolated": (32, 32)}, FIELD.repeat(2, 0).repeat(2, 1), np.s_[:]),
    ):
        (series,) = with_off_resonance([spokes(**changes)], TIMES, given_map)
        assert next(series.frames()).measurements.field_map[middle] == pytest.approx(FIELD[middle])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"field_map": FIELD}, "sample_times: expected the samples' times"),
        ({"sample_times": TIMES[:-1]}, r"sample_times: expected \(sample,\)"),
        ({"sample_times": TIMES[:3]}, r"sample_times: expected \(sample,\)"),
        ({"sample_times": 1e6 * TIMES}, "sample_times: expected .*seconds"),
        ({"sample_times": TIMES, "field_map": FIELD[1:]}, r"field_map: expected \(y, x\) = \(16, 16\)"),
        ({"draws": -1}, "draws: expected a whole number"),
        ({"draws": 2, "seed": 0.5}, "seed: expected a whole number"),
        ({"draws": 2, "refine": False}, "draws: expected refine=True"),
        ({"draws": 2, "prior": "support"}, "draws: expected k-space under the tracking prior"),
    ],
)
def test_an_option_that_cannot_be_followed_is_refused(keywords, message):
    with pytest.raises(InvalidInputError, match="^" + message):
        reconstruct(np.ones((2, 1, len(POINTS)), complex), trajectory=[POINTS] * 2, shape=16, **keywords)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o a.npy --keep-identity", "--keep-identity: expected DICOM output"),
        ("-o a.npy --field-map a.npz", "--field-map: expected non-Cartesian"),
        ("-o a.npy --csv a.txt", "--csv: expected a file that ends in .csv"),
        ("-o a.csv --draws 2", "--draws: expected a format that holds images"),
        ("-o a.npy --beat-report a.json", "--beat-report: expected --phases"),
    ],
)
def test_an_idle_flag_is_refused(arguments, message, sblmri):
    np.savez("a.npz", kspace=KSPACE)
    assert message in sblmri("reconstruct", "a.npz", *arguments.split(), fails=True).err


def test_a_notebook_plays_the_cine_and_shows_a_warning_as_text(monkeypatch):
    def shown(result):
        html = result._repr_html_()
        return html, Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]+)', html)[1])))

    result = reconstruct(KSPACE, maps=MAPS, refine=False, frame_ms=40)
    html, cine = shown(replace(result, warnings=("<b>",)))
    assert (cine.n_frames, cine.size, cine.info["duration"]) == (3, (24, 32), 40)
    assert "3 frames of 32×24" in html and "&lt;b&gt;" in html
    cine.seek(2)
    assert nmse(np.asarray(cine.convert("L")) / 255, IMAGES[2] / IMAGES.max()) < 0.02
    monkeypatch.setattr(notebook, "MOST_PIXELS", 2 * 9 * 32 * 24)
    html, cine = shown(replace(result, images=np.stack([result.images] * 20, axis=1)))
    assert (cine.n_frames, cine.size) == (2, (72, 96)) and "the first 2 frames and 9 slices" in html


def test_help_has_a_line_for_every_option_and_a_short_signature():
    text = pydoc.plain(pydoc.render_doc(reconstruct))
    names = {
        *inspect.signature(reconstruct).parameters,
        *(each.name for each in fields(ReadOptions) + fields(Settings)),
    }
    assert [name for name in names - {"settings"} if not re.search(rf"^ +{name}  +\S", text, re.MULTILINE)] == []
    assert len(str(inspect.signature(reconstruct))) < 500
