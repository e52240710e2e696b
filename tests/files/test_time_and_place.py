"""Each image's own time and place, and the patient's identity, in the outputs."""

import csv
import shutil
import subprocess
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sblmri import Geometry
from sblmri.data.cycle import Cycle, Heartbeat
from sblmri.data.identity import Identity
from sblmri.data.series import ReadOptions
from sblmri.data.stamp import Stamp, move_between
from sblmri.io import read
from sblmri.io.solved import Solved, Study
from sblmri.io.stacking import as_slices, stays
from sblmri.io.writing import write_scan
from tests.support.files import assert_close, images_of, scene

IMAGES = scene(4, (12, 10))
AXIAL = Geometry((2, 2), 8, 0.04, (1, 2, 3), (1, 0, 0, 0, 1, 0))
SAGITTAL = replace(AXIAL, position_mm=(10, 20, 40), orientation=(0, 1, 0, 0, 0, -1))
PLACES = [AXIAL, AXIAL, SAGITTAL, SAGITTAL]
STAMPS = [Stamp(3600.5, 0), Stamp(3600.55, 0.05), Stamp(3600.6, 0.1).following(SAGITTAL), Stamp(3600.7, 0.2)]
MOVING = Solved(IMAGES, AXIAL, stamps=STAMPS, estimated_nmse=[0.5, 0.25, None, 0.125])
CYCLE = Cycle(4, 0.8, (Heartbeat(0, 0.8), Heartbeat(0.8, 0.4, "ectopic")))
CINE = Solved(IMAGES, AXIAL, stamps=[Stamp(trigger_seconds=0.2 * phase) for phase in range(4)], cycle=CYCLE)
IDENTITY = Identity.checked(
    PatientName="Müller^Test",
    PatientID="7",
    PatientPosition="HFS",
    StudyInstanceUID="1.2.3",
    FrameOfReferenceUID="1.2.4",
    ProtocolName="cine",
)


def dicoms(folder, series, study=None):
    (written,) = write_scan(folder, [series], study=study)
    return [pydicom.dcmread(path) for path in sorted(written.path.iterdir())]


def test_each_dicom_image_has_its_own_time_and_place(tmp_path):
    files = dicoms(tmp_path / "a", MOVING)
    assert [file.AcquisitionTime[:9] for file in files] == ["010000.50", "010000.55", "010000.60", "010000.70"]
    assert [file.TriggerTime for file in files] == [0, 50, 100, 200] and "CardiacNumberOfImages" not in files[0]
    write_scan(tmp_path / "a.dcm", [MOVING])
    groups = pydicom.dcmread(tmp_path / "a.dcm").PerFrameFunctionalGroupsSequence
    for file, group, place, stamp in zip(files, groups, PLACES, STAMPS, strict=True):
        for position in (file, group.PlanePositionSequence[0]):
            assert position.ImagePositionPatient == pytest.approx(place.corner_mm((12, 10)))
        for orientation in (file, group.PlaneOrientationSequence[0]):
            assert orientation.ImageOrientationPatient == pytest.approx(place.orientation)
        assert group.TemporalPositionSequence[0].TemporalPositionTimeOffset == stamp.time_seconds
        assert group.CardiacSynchronizationSequence[0].NominalCardiacTriggerDelayTime == file.TriggerTime


def test_a_cine_states_its_beat(tmp_path):
    last = dicoms(tmp_path / "a", CINE)[-1]
    assert (last.TriggerTime, last.CardiacNumberOfImages, last.NominalInterval, last.HeartRate) == (600, 4, 800, 75)
    assert (last.IntervalsAcquired, last.IntervalsRejected) == (1, 1)
    write_scan(tmp_path / "a.mrd", [CINE])
    with ismrmrd.Dataset(str(tmp_path / "a.mrd"), mode="r") as dataset:
        image = dataset.read_image("image_0", 3)
    assert (image.phase, image.repetition, image.physiology_time_stamp[0]) == (3, 0, 240)


@pytest.mark.parametrize(("offset", "first_tick"), [(0, 1440200), (1.7e9, 0), (-3600.6, 0)])
def test_each_mrd_image_has_its_own_time_and_place(offset, first_tick, tmp_path):
    stamps = [replace(stamp, time_seconds=stamp.time_seconds + offset) for stamp in STAMPS]
    write_scan(tmp_path / "a.mrd", [replace(MOVING, stamps=stamps)])
    with ismrmrd.Dataset(str(tmp_path / "a.mrd"), mode="r") as dataset:
        images = [dataset.read_image("image_0", frame) for frame in range(4)]
    assert [image.acquisition_time_stamp - first_tick for image in images] == [0, 20, 40, 80]
    assert [image.physiology_time_stamp[0] for image in images] == [0, 20, 40, 80]
    for image, place in zip(images, PLACES, strict=True):
        assert (*image.position, *image.read_dir, *image.phase_dir) == (*place.position_mm, *place.orientation)
        assert tuple(map(float, image.meta["ImageRowDir"])) == place.orientation[:3]


def test_the_table_has_a_row_for_each_image_of_each_series(tmp_path):
    write_scan(tmp_path / "a.csv", [MOVING, Solved(IMAGES[:1], slice=1)])
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    names = ("slice", "frame", "time_seconds", "trigger_seconds", "position_mm_z", "row_direction_y", "estimated_nmse")
    assert [[row[name] for name in names] for row in rows[1:]] == [
        ["0", "1", "3600.55", "0.05", "3", "0", "0.25"],
        ["0", "2", "3600.6", "0.1", "40", "1", ""],
        ["0", "3", "3600.7", "0.2", "40", "1", "0.125"],
        ["1", "0", "", "", "", "", ""],
    ]


@pytest.mark.parametrize("suffix", [".nii", ".cfl", ".mat"])
def test_a_format_with_one_geometry_is_split_at_a_move(suffix, tmp_path):
    written = write_scan(tmp_path / f"a{suffix}", [MOVING])
    assert [one.path.stem for one in written] == ["a", "a-move1"] and "from frame 2" in written[1].what
    for one, first in zip(written, (0, 2), strict=True):
        (series,) = read(one.path, ReadOptions(axes="y,x,frame" if suffix == ".mat" else None))
        assert_close(abs(images_of(series)), IMAGES[first : first + 2])
        assert series.geometry.position_mm and not move_between(series.geometry, PLACES[first])


def test_a_stack_is_split_where_any_slice_moves_and_a_bare_array_never(tmp_path):
    series = [MOVING, Solved(IMAGES, replace(AXIAL, position_mm=(1, 2, 13)), slice=1)]
    parts = write_scan(tmp_path / "a.nii", series, stack=True)
    assert [nibabel.load(one.path).header["sform_code"] for one in parts] == [1, 0]
    (whole,) = write_scan(tmp_path / "a.npy", series, stack=True)
    assert np.load(whole.path).shape[:2] == (4, 2)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 0.06, -0.06, 5]), min_size=1, max_size=12))
def test_no_image_of_a_part_lies_away_from_its_first(steps):
    stamps = [Stamp(position_mm=(0, 0, depth)) for depth in np.cumsum(steps).tolist()]
    parts = stays([Solved(np.zeros((len(steps), 1, 1)), AXIAL, stamps=stamps)])
    assert [frame for part in parts for frame in part] == list(range(len(steps)))
    assert all(abs(sum(steps[part.start + 1 : frame + 1])) <= 0.1 for part in parts for frame in part)


def test_the_slices_of_a_volume_move_with_its_planes():
    def plane(x):
        stamps = [Stamp(frame, None, (2.0 * x + 30 * frame, 0, 0)) for frame in range(2)]
        geometry = Geometry((3, 2), 2, position_mm=(0, 0, 0), orientation=(0, 1, 0, 0, 0, 1))
        return Solved(np.ones((2, 3, 4)), geometry, x, plane_of="x", stamps=stamps)

    last = as_slices([plane(x) for x in range(5)])[2]
    assert [(stamp.time_seconds, stamp.position_mm) for stamp in last.timeline] == [(0, (4, 0, 3)), (1, (34, 0, 3))]


def test_live_and_refined_series_of_a_study_are_told_apart(tmp_path):
    kinds = [{"stage": "live"}, {"stage": "refined"}, {"stage": "refined", "is_std": True}, {"draw": 0}]
    files = [dicoms(tmp_path / str(n), CINE, Study("key", **kind))[0] for n, kind in enumerate(kinds)]
    titles = [file.SeriesDescription.partition(",")[0] for file in files]
    assert titles == ["sblmri live", "sblmri refined", "sblmri refined std", "sblmri draw 0"]
    assert len({file.SeriesInstanceUID for file in files}) == 4 and len({file.StudyInstanceUID for file in files}) == 1


def test_an_identity_files_the_series_in_the_scanner_s_study(tmp_path):
    file = dicoms(tmp_path / "a", CINE, Study(identity=IDENTITY))[0]
    assert {name: str(file.get(name)) for name, _ in IDENTITY.attributes} == dict(IDENTITY.attributes)
    assert file.SeriesNumber == 1001
    assert "FrameOfReferenceUID" not in dicoms(tmp_path / "b", Solved(IMAGES), Study(identity=IDENTITY))[0]


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy is not installed")
@pytest.mark.parametrize("series", [MOVING, CINE, replace(CINE, geometry=Geometry())])
def test_dciodvfy_finds_no_error(series, tmp_path):
    for name in ("a.dcm", "series"):
        write_scan(tmp_path / name, [series], study=Study(stage="refined", identity=IDENTITY))
    for path in (tmp_path / "a.dcm", tmp_path / "series" / "sblmri-000004.dcm"):
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
        assert "Image" in report and [line for line in report.splitlines() if "Error" in line] == []
