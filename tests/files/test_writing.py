"""Each output, opened by the programs that its users have."""

import shutil
import subprocess
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
from PIL import Image, ImageSequence
from scipy.spatial.transform import Rotation

from sblmri import Geometry, Scan
from sblmri.data.file_errors import FileError
from sblmri.data.series import ReadOptions
from sblmri.io import read
from sblmri.io.solved import Solved
from sblmri.io.writing import save_scan, write_scan
from tests.support.files import assert_close, images_of, load_cfl, read_one, scene

IMAGES = (3e-4 * scene(5, (23, 18))[[0, 1, 1, 3, 4]] * np.exp(1j * np.linspace(0, 1, 18))).astype(np.complex64)
SIZES = Geometry((1.5, 1.25), 8, 0.04)
AXES = Rotation.from_rotvec([0.5, -0.9, 0.3]).as_matrix()
OBLIQUE = replace(SIZES, position_mm=(10, -20, 35), orientation=tuple(AXES[:2].ravel()), echo_time_ms=2.5)
DEPTHS = (0, 2, 1)
"""Slices are often acquired, and counted, out of their order in space."""


def slices(frames=5, echoes=1, geometry=OBLIQUE):
    """The slice at depth d, in echo e, is 1 + d + 3e times as bright as `IMAGES`."""
    return [
        Solved((1 + depth + 3 * echo) * IMAGES[:frames], placed(geometry, depth, echo), number, echo)
        for number, depth in enumerate(DEPTHS)
        for echo in range(echoes)
    ]


def placed(geometry, depth, echo=0):
    if geometry.position_mm is None:
        return geometry
    return replace(geometry, position_mm=tuple(geometry.position_mm + 10 * depth * AXES[2]), echo_time_ms=2.5 + echo)


def assert_same_geometry(found, expected):
    assert found.to_json().keys() == expected.to_json().keys()
    for name, value in expected.to_json().items():
        assert found.to_json()[name] == pytest.approx(value, abs=1e-4), name


@pytest.fixture
def write(tmp_path):
    def written(name, images=IMAGES, geometry=SIZES):
        return write_scan(tmp_path / name, [Solved(images, geometry)])[0].path

    return written


@pytest.mark.parametrize("name", ["a.NPY", "a.CFL", "a.mat", "a.mrd", "a.h5", "a.nii", "a.NII.GZ", "a.dcm", "folder"])
@pytest.mark.parametrize("geometry", [OBLIQUE, SIZES, Geometry()])
def test_what_is_written_is_read_back(name, geometry, write):
    series = read_one(write(name, geometry=geometry))
    keeps_phase = name in ("a.NPY", "a.CFL", "a.mat", "a.mrd", "a.h5")
    assert_close(images_of(series), IMAGES if keeps_phase else abs(IMAGES), 2e-5)
    if name != "a.NPY":
        assert_same_geometry(
            series.geometry, replace(geometry, echo_time_ms=None) if "nii" in name.lower() else geometry
        )


@pytest.mark.parametrize("name", ["a.cfl", "a.mat", "a.mrd", "a.nii", "a.dcm", "folder"])
@pytest.mark.parametrize("frames", [1, 5])
def test_stacked_slices_come_back_in_their_places(name, frames, tmp_path):
    write_scan(tmp_path / name, slices(frames), stack=True)
    found = read(tmp_path / name, ReadOptions(axes="y,x,slice,frame" if name == "a.mat" else None))
    assert [series.slice for series in found] == [0, 1, 2]
    for depth, series in enumerate(Scan(found)):
        assert_close(abs(images_of(series)), (1 + depth) * abs(IMAGES[:frames]), 1e-4)
        assert series.geometry.position_mm == pytest.approx(placed(OBLIQUE, depth).position_mm, abs=1e-4)


@pytest.mark.parametrize("name", ["a.cfl", "a.nii", "a.dcm", "folder"])
def test_slices_with_no_place_stay_slices(name, tmp_path):
    write_scan(tmp_path / name, slices(1, geometry=SIZES))
    assert [(series.count, series.geometry.position_mm) for series in read(tmp_path / name)] == [(1, None)] * 3


def test_slices_of_one_frame_are_in_order_of_position(tmp_path):
    write_scan(tmp_path / "a.npy", slices(1))
    assert_close(np.load(tmp_path / "a.npy"), np.arange(1, 4)[:, None, None] * IMAGES[0])
    downwards = [Solved(depth * IMAGES[:1], placed(OBLIQUE, depth), 3 - depth) for depth in (3, 2, 1)]
    write_scan(tmp_path / "a.npy", downwards)
    assert_close(np.load(tmp_path / "a.npy"), np.arange(3, 0, -1)[:, None, None] * IMAGES[0])


def test_series_keep_their_own_files_and_nifti_gets_the_stacks_beside_them(tmp_path):
    names = [written.path.name for written in write_scan(tmp_path / "a.nii.gz", slices(echoes=2))]
    assert names == ["a.nii.gz", *(f"a-slice{n}.nii.gz" for n in range(1, 6)), "a-stack.nii.gz", "a-stack-echo1.nii.gz"]
    assert nibabel.load(tmp_path / "a-slice1.nii.gz").shape == (18, 23, 1, 5)
    assert_close(nibabel.load(tmp_path / "a-stack-echo1.nii.gz").get_fdata()[:, :, 2].T, 6 * abs(IMAGES))


def test_views_at_an_angle_are_not_stacked(tmp_path):
    other = Solved(IMAGES, replace(OBLIQUE, orientation=(1, 0, 0, 0, 1, 0)), slice=3)
    written = write_scan(tmp_path / "a.npy", [*slices(), other], stack=True)
    assert {one.path.name: np.load(one.path).shape[:2] for one in written} == {"a.npy": (5, 3), "a-part1.npy": (5, 1)}


def test_nifti_states_no_place_for_uneven_slices(tmp_path):
    uneven = [Solved(IMAGES, placed(OBLIQUE, depth), depth) for depth in (0, 1, 3)]
    assert "not evenly spaced" in write_scan(tmp_path / "a.nii", uneven, stack=True)[0].what
    header = nibabel.load(tmp_path / "a.nii").header
    assert header["sform_code"] == header["qform_code"] == 0


@pytest.mark.parametrize("stack", [True, False])
def test_our_nifti_is_dcm2niix_of_our_dicom(stack, tool, tmp_path):
    (tmp_path / "dicom").mkdir()
    bright = [replace(one, images=1e6 * one.images) for one in slices(echoes=2)]
    write_scan(tmp_path / "dicom" / "a", bright, stack=stack)
    write_scan(tmp_path / "ours.nii", bright, stack=True)
    tool("dcm2niix", "-b", "n", "-z", "n", "-f", "theirs%s", "-o", ".", "dicom")
    theirs = sorted(tmp_path.glob("theirs*"))
    for pair in zip(("ours.nii", "ours-echo1.nii"), theirs, strict=True):
        ours, converted = (nibabel.as_closest_canonical(nibabel.load(tmp_path / name)) for name in pair)
        assert_close(ours.affine, converted.affine)
        assert_close(ours.get_fdata(), converted.get_fdata(), 1e-4)
    header = nibabel.load(tmp_path / "ours.nii").header
    assert_close(header.get_qform(), header.get_sform())
    assert_close(header.get_sform() @ [9, 11, 0, 1], np.array([-10, 20, 35, 1]))


def test_a_scan_is_one_study_with_a_series_for_each_echo(tmp_path):
    write_scan(tmp_path / "a", slices(echoes=2))
    files = [pydicom.dcmread(path) for path in tmp_path.glob("a*/*.dcm")]
    assert len({(file.StudyInstanceUID, file.FrameOfReferenceUID) for file in files}) == 1
    assert (
        len({file.SOPInstanceUID for file in files})
        == len({(f.SeriesInstanceUID, f.InstanceNumber) for f in files})
        == 30
    )
    assert {(file.SeriesNumber, file.EchoNumbers, file.EchoTime, file.SeriesDescription) for file in files} == {
        (n, n, 1.5 + n, f"sblmri, echo {n}, for research only") for n in (1, 2)
    }
    assert files[0].PatientName == ""


def test_dicom_invents_no_place(write):
    file = pydicom.dcmread(next(write("series").iterdir()))
    assert not {"ImagePositionPatient", "ImageOrientationPatient", "FrameOfReferenceUID"} & set(file.dir())


@pytest.mark.parametrize("peak", [3e-4, 100, 300, 1e9])
def test_dicom_has_its_grey_levels_and_its_scale(peak, write, tool, tmp_path):
    image = peak * np.linspace(0, 1, 600).reshape(20, 30)
    path = next(write("series", [image], OBLIQUE).iterdir())
    file = pydicom.dcmread(path)
    slope = float(file.RescaleSlope) if peak > 255 else file.RealWorldValueMappingSequence[0].RealWorldValueSlope
    assert_close(file.pixel_array * slope, image, 2e-5)
    tool("dcm2pnm", "+Wi", 1, path, "shown.pgm")
    with Image.open(tmp_path / "shown.pgm") as shown:
        assert_close(np.asarray(shown), 255 * image / peak, 0.01)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy is not installed")
@pytest.mark.parametrize("geometry", [OBLIQUE, SIZES, Geometry()])
@pytest.mark.parametrize(("count", "frames", "gain"), [(1, 1, 1), (1, 2, 1e7), (3, 2, 1)])
def test_dciodvfy_finds_no_error(geometry, count, frames, gain, tmp_path):
    series = [replace(one, images=gain * one.images) for one in slices(frames, geometry=geometry)[:count]]
    for name in ("a.dcm", "series"):
        write_scan(tmp_path / name, series, stack=True)
    for path in (tmp_path / "a.dcm", tmp_path / "series" / "sblmri-000001.dcm"):
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True, check=False).stderr
        assert "Image" in report and [line for line in report.splitlines() if "Error" in line] == []


def test_numpy_holds_frames_of_mixed_types(write):
    assert np.array_equal(np.load(write("a.npy", [IMAGES[0].real, IMAGES[1]])), [IMAGES[0].real, IMAGES[1]])


def test_bart_reads_our_cfl(write, tool, tmp_path):
    write("a.cfl", geometry=OBLIQUE)
    tool("bart", "slice", 10, 3, "a", "b")
    assert np.array_equal(load_cfl(tmp_path / "b").squeeze(), IMAGES[3])


@pytest.mark.parametrize("images", [IMAGES, IMAGES.real.astype(float)])
def test_scipy_reads_our_mat(images, write):
    found = scipy.io.loadmat(write("a.mat", images))
    assert np.array_equal(found["images"], images.transpose(1, 2, 0))
    assert found["pixel_spacing_mm"].tolist() == [[1.5, 1.25]] and found["frame_seconds"] == 0.04


def test_nibabel_reads_our_nifti(write):
    found = nibabel.load(write("a.nii.gz"))
    assert_close(found.get_fdata()[:, :, 0].T, abs(IMAGES))
    assert found.header.get_zooms() == pytest.approx((1.25, 1.5, 8, 0.04))
    assert found.header.get_xyzt_units() == ("mm", "sec")


def test_ismrmrd_reads_our_mrd(write):
    with ismrmrd.Dataset(str(write("a.mrd")), mode="r") as dataset:
        assert np.array_equal(dataset.read_image("image_0", 4).data[0, 0], IMAGES[4])


@pytest.mark.parametrize("name", ["a.gif", "a.png"])
def test_an_animation_keeps_equal_frames_and_one_brightness(name, write):
    images = IMAGES.copy()
    images[3] = np.nan
    with Image.open(write(name, images, replace(SIZES, pixel_spacing_mm=(2, 2)))) as animation:
        assert (animation.info["duration"], animation.info["loop"]) == (40, 0)
        frames = np.array([frame.convert("L") for frame in ImageSequence.Iterator(animation)])
    assert_close(frames, 255 * np.nan_to_num(abs(images)) / abs(IMAGES).max(), 0.002)


@pytest.mark.parametrize("name", ["a.gif", "a.png"])
def test_a_picture_shows_a_square_as_one_whatever_the_shape_of_its_pixels(name, write):
    square = np.pad(np.ones((10, 30)), ((5, 5), (15, 15)))
    with Image.open(write(name, [square], Geometry((3, 1)))) as picture:
        inside = np.asarray(picture.convert("L")) > 127
    assert inside.shape == (60, 60) and inside.any(0).sum() == inside.any(1).sum() == 30


def test_a_png_shows_slices_side_by_side(tmp_path):
    write_scan(tmp_path / "a.png", slices(1, geometry=replace(OBLIQUE, pixel_spacing_mm=(2, 2))))
    grey = 85 * abs(IMAGES[0]) / abs(IMAGES[0]).max()
    with Image.open(tmp_path / "a.png") as picture:
        assert_close(np.asarray(picture), np.block([[grey, 2 * grey], [3 * grey, 0 * grey]]), 0.002)


def test_a_dicom_series_replaces_only_an_earlier_one(tmp_path):
    folder = tmp_path / "v1.2"
    folder.mkdir()
    save_scan(folder, [Solved(IMAGES)])
    save_scan(folder, [Solved(IMAGES[:2])])
    assert len(list(folder.iterdir())) == 2
    (folder / "scan.dcm").write_text("the user's")
    with pytest.raises(FileError, match="new or empty folder"):
        save_scan(folder, [Solved(IMAGES)])
    assert len(list(folder.iterdir())) == 3
