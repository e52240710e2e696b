"""Each output, opened by the programs that its users have."""

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
from PIL import Image, ImageSequence

from sblmri import io as formats
from sblmri.data.file_errors import FileError
from sblmri.data.series import Geometry
from sblmri.io.spool import Spool, staging
from sblmri.io.writing import writer_for
from tests.support.files import assert_close, images_of, load_cfl, read_one, scene

IMAGES = (3e-4 * scene(5, (23, 19))[[0, 1, 1, 3, 4]] * np.exp(1j * np.linspace(0, 1, 19))).astype(np.complex64)
GEOMETRY = Geometry((1.5, 1.25), 8, 0.04)


@pytest.fixture
def write(tmp_path):
    def written(name, images=IMAGES, geometry=GEOMETRY, stack="frame"):
        with staging(tmp_path) as folder, Spool(folder) as spool:
            for image in images:
                spool.append(image)
            writer_for(tmp_path / name)(folder / name, spool, geometry, stack)
        return tmp_path / name

    return written


@pytest.mark.parametrize("name", ["a.NPY", "a.CFL", "a.mat", "a.mrd", "a.h5", "a.nii", "a.NII.GZ", "a.dcm", "folder"])
@pytest.mark.parametrize("geometry", [GEOMETRY, Geometry()])
def test_what_is_written_is_read_back(name, geometry, write):
    series = read_one(write(name, geometry=geometry))
    keeps_phase = name in ("a.NPY", "a.CFL", "a.mat", "a.mrd", "a.h5")
    assert_close(images_of(series), IMAGES if keeps_phase else abs(IMAGES), 2e-5)
    if name != "a.NPY" and geometry == GEOMETRY:
        assert np.allclose(np.hstack([*vars(series.geometry).values()]), [1.5, 1.25, 8, 0.04])


def test_numpy_holds_frames_of_mixed_types(write):
    assert np.array_equal(np.load(write("a.npy", [IMAGES[0].real, IMAGES[1]])), [IMAGES[0].real, IMAGES[1]])


def test_bart_reads_our_cfl(write, tool, tmp_path):
    write("a.cfl")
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


def test_pydicom_reads_our_series(write):
    files = [pydicom.dcmread(path) for path in sorted(write("series").iterdir())]
    assert_close(np.array([file.pixel_array * float(file.RescaleSlope) for file in files]), abs(IMAGES), 2e-5)
    assert [file.TriggerTime for file in files] == [0, 40, 80, 120, 160]
    assert len({file.SOPInstanceUID for file in files}) == 5 and len({file.SeriesInstanceUID for file in files}) == 1
    assert files[0].PatientName == ""


def test_a_gif_keeps_equal_frames_and_one_brightness(write):
    with Image.open(write("a.gif")) as gif:
        assert (gif.info["duration"], gif.info["loop"]) == (40, 0)
        frames = np.array([frame.convert("L") for frame in ImageSequence.Iterator(gif)])
    assert_close(frames, 255 * abs(IMAGES) / abs(IMAGES).max(), 0.002)


@pytest.mark.parametrize("name", ["a.cfl", "a.nii", "folder"])
def test_slices_stay_slices(name, write):
    assert [series.count for series in formats.read(write(name, stack="slice"))] == [1] * 5


def test_a_dicom_series_replaces_only_an_earlier_one(write):
    write("series")
    folder = write("series", IMAGES[:2])
    assert len(list(folder.iterdir())) == 2
    (folder / "scan.dcm").write_text("the user's")
    with pytest.raises(FileError, match="new or empty folder"):
        write("series")
    assert len(list(folder.iterdir())) == 3
