"""Each frame's time and place, from DICOM, MRD images and arrays."""

import gc
import tempfile
import zipfile

import numpy as np
import pytest

from sblmri.data.file_errors import FileError
from sblmri.data.geometry import Geometry
from sblmri.data.series import ReadOptions
from sblmri.data.stamp import Stamp
from sblmri.io import read
from sblmri.io.mrd.images import make_image, placed_header
from sblmri.io.mrd.library import ismrmrd
from sblmri.io.simulated import simulated
from sblmri.operators import nufft
from sblmri.simulation.undersampling import Undersampling
from tests.support.files import coil_kspace, images_of, read_one, save_dicom, scene

GREY = (scene(8) * 170).astype(np.uint8)
KSPACE = coil_kspace(scene(4), 2)[0]
TIMES, AXIAL = 100 + 0.05 * np.arange(4), (1, 0, 0, 0, 1, 0)
MOVING = np.array([[0, 0, 0], [0, 0, 0], [0, 0, 20], [0, 0, 20.0]])
CLOCKS = {
    "trigger": lambda t: {"TriggerTime": round(37.5 * t)},
    "position": lambda t: {"TemporalPositionIdentifier": t + 1, "TemporalResolution": 37.5},
    "number": lambda t: {"InstanceNumber": 3 * t + 1, "FrameTime": 37.5},
    "clock": lambda t: {"InstanceNumber": t + 1, "AcquisitionTime": f"100000.{375 * t:04}"},
}


def cine(folder, clock=CLOCKS["trigger"], frames=range(8), **more):
    for t in frames:
        save_dicom(folder / f"IM{t}", GREY[t], **clock(t), **more)
    return folder


def stamps_of(series):
    return [frame.stamp for frame in series.frames()]


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_missing_image_is_named_and_the_later_ones_keep_their_times(tmp_path, clock):
    assert not read_one(cine(tmp_path, CLOCKS[clock])).doubts
    (tmp_path / "IM3").write_bytes(bytes(900))
    series = read_one(tmp_path)
    assert "1 between IM2 and IM4" in series.doubts[0] and "blank, and were skipped: IM3" in series.doubts[0]
    assert series.geometry.frame_seconds == pytest.approx(0.0375, abs=6e-4)
    times = np.array([stamp.time_seconds for stamp in series.stamps])
    np.testing.assert_allclose(times - times[0], 0.0375 * np.delete(np.arange(8), 3), atol=4e-3)


def test_a_missing_last_image_is_noticed_and_a_pause_is_no_gap(tmp_path):
    assert (
        "1 of 8 before IM0 or after IM6"
        in read_one(cine(tmp_path / "a", frames=range(7), CardiacNumberOfImages=8)).doubts[0]
    )
    paused = cine(tmp_path / "b", lambda t: {"InstanceNumber": t, "AcquisitionTime": f"1000{t + 3 * (t > 3):02}"})
    assert not read_one(paused).doubts
    assert [stamp.time_seconds for stamp in read_one(paused).stamps][3:5] == [36003, 36007]


def test_a_cines_trigger_times_and_cycle_reach_its_simulated_frames(tmp_path):
    series = simulated(read_one(cine(tmp_path, CardiacNumberOfImages=8, NominalInterval=300)), Undersampling())
    assert (series.cycle.phases, series.cycle.rr_seconds) == (8, 0.3)
    assert [stamp.trigger_seconds for stamp in stamps_of(series)][:3] == [0, 0.038, 0.075]


def test_a_slice_that_slides_within_its_plane_keeps_each_images_place(tmp_path):
    series = read_one(cine(tmp_path, lambda t: {"InstanceNumber": t, "ImagePositionPatient": [5 * (t > 3), 0, 0]}))
    assert [stamp.position_mm[0] - 12.5 for stamp in series.stamps] == [0] * 4 + [5] * 4


def test_times_and_places_go_through_simulation(sblmri, tmp_path):
    stated = {"time_seconds": TIMES, "trigger_seconds": TIMES - 100, "position_mm": MOVING, "orientation": AXIAL}
    np.savez(tmp_path / "a.npz", kspace=KSPACE, pixel_spacing_mm=[2, 2], **stated)
    expected = [Stamp(time, time - 100, tuple(place)) for time, place in zip(TIMES, MOVING, strict=True)]
    series = read_one("a.npz")
    assert (stamps_of(series), series.doubts, series.geometry.position_mm) == (expected, (), (0, 0, 0))
    assert series.geometry.frame_seconds == pytest.approx(0.05)
    sblmri("simulate", "a.npz", "-o", "b.npz")
    assert stamps_of(read_one("b.npz")) == expected


def test_mrd_images_keep_their_times_and_places(tmp_path):
    with ismrmrd.Dataset(str(tmp_path / "a.mrd")) as dataset:
        for index, place in enumerate(MOVING):
            geometry = Geometry((2, 2), 8, position_mm=tuple(place), orientation=AXIAL)
            header = placed_header(geometry, 0, 0, 0, index)
            header.acquisition_time_stamp = round(400 * TIMES[index])
            dataset.append_image("image_0", make_image(GREY[index].astype("f4"), geometry, header, index, 0))
    stamps = read_one(tmp_path / "a.mrd").stamps
    np.testing.assert_allclose([(s.time_seconds, s.position_mm[2]) for s in stamps], np.c_[TIMES, MOVING[:, 2]])


def test_each_slice_may_have_its_own_times_and_place(tmp_path):
    stated = {"time_seconds": np.c_[TIMES, TIMES + 9], "position_mm": MOVING[1:3], "orientation": AXIAL}
    np.savez(tmp_path / "a.npz", kspace=np.stack([KSPACE] * 2, 1), **stated)
    _, second = read(tmp_path / "a.npz", ReadOptions(axes="frame,slice,coil,y,x"))
    assert (stamps_of(second)[1], second.geometry.position_mm) == (Stamp(109.05), (0, 0, 20))


@pytest.mark.parametrize(
    ("stated", "named"),
    [({"time_seconds": TIMES[:3]}, "each of the 4 frames"), ({"trigger_seconds": 1000 * TIMES}, "frame 0: trigger_s")],
)
def test_times_that_do_not_fit_are_refused(tmp_path, stated, named):
    np.savez(tmp_path / "a.npz", kspace=KSPACE, **stated)
    with pytest.raises(FileError, match=named):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize(
    "stated", [{"position_mm": [1, 2, 3]}, {"pixel_spacing_mm": [1, 2, 3]}, {"field_map": GREY[0]}]
)
def test_what_a_file_states_is_not_dropped_in_silence(tmp_path, stated):
    np.savez(tmp_path / "a.npz", kspace=KSPACE, **stated)
    assert next(iter(stated)) in read_one(tmp_path / "a.npz").doubts[0]


@pytest.mark.parametrize("each_frame", [False, True])
def test_sample_times_and_a_field_map(tmp_path, each_frame):
    points = np.array([nufft.golden_angle_spiral((24, 20), 3, t) for t in range(2)])
    times, field = np.linspace(0, 6e-3, points.shape[1]) + np.array([[0], [1e-3]]), 50 * scene(2)
    stated = {"sample_times": times if each_frame else times[0], "field_map": field if each_frame else field[0]}
    kspace = np.ones((2, 1, points.shape[1]), complex)
    np.savez(tmp_path / "a.npz", kspace=kspace, trajectory=points, shape=(24, 20), **stated)
    first, second = (frame.measurements for frame in read_one(tmp_path / "a.npz").frames())
    np.testing.assert_allclose(second.sample_times, times[int(each_frame)], rtol=1e-6)
    np.testing.assert_allclose((second if each_frame else first).field_map, field[int(each_frame)], rtol=1e-6)


def test_a_zip_of_dicom_is_unpacked_for_as_long_as_its_series_lives(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with zipfile.ZipFile(tmp_path / "Study ü.ZIP", "w", zipfile.ZIP_DEFLATED) as archive:
        for number, file in enumerate(sorted(cine(tmp_path / "files").iterdir())):
            archive.write(file, f"{'../../' * (number == 0)}study/{file.name}")
        archive.writestr("__MACOSX/study/._IM0", "metadata")
    series = read_one(tmp_path / "Study ü.ZIP")
    gc.collect()
    assert np.array_equal(images_of(series), GREY) and not (tmp_path / "study").exists()
    del series
    gc.collect()
    with pytest.raises(FileError, match="bytes, and the limit is 1,000"):
        read_one(tmp_path / "Study ü.ZIP", max_unpacked_bytes=1000)
    assert not list(scratch.iterdir())
